"""What a new process waits for: the help text, and its first fit."""

import os
import subprocess
import sys
from pathlib import Path

from common import median_seconds, scratch

DATA = "import numpy as np; A = np.random.default_rng(0).normal(size=(100, 500)); b = A[:, :5].sum(1)\n"
OURS = DATA + "import bpiree_dist as bp; bp.solve(A, b, penalty=bp.Lp(0.5), lam=1.0)"
SKGLM = DATA + (
    "from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers\n"
    "solver = solvers.AndersonCD(ws_strategy='fixpoint', fit_intercept=False)\n"
    "GeneralizedLinearEstimator(datafits.Quadratic(), penalties.L0_5(0.01), solver).fit(A, b)"
)
TWO_FITS = (
    DATA + "import time, bpiree_dist as bp; solve, penalty = bp.solve, bp.Lp(0.5)\n"
    "for _ in range(2):\n"
    "    start = time.perf_counter()\n"
    "    solve(A, b, penalty=penalty, lam=1.0)\n"
    "    print(time.perf_counter() - start)"
)


def output(*command, **environment):
    return subprocess.run(
        command, check=True, capture_output=True, text=True, env=os.environ | environment
    ).stdout


def first_fit_seconds(program):
    """skglm compiles when it runs, and must not find the work of an earlier process."""
    with scratch() as cache:
        return median_seconds(
            lambda: output(sys.executable, "-c", program, NUMBA_CACHE_DIR=str(cache)), 1, False
        )


def measure(run):
    def beside(case, seconds, other, other_seconds):
        return {
            "case": case,
            "ours, s": seconds,
            "beside": other,
            "its s": other_seconds,
            "ratio": seconds / other_seconds,
        }

    if run.wants(case := "`bpiree --help`"):
        numpy = median_seconds(lambda: output(sys.executable, "-c", "import numpy"))
        usage = median_seconds(lambda: output(Path(sys.executable).with_name("bpiree"), "--help"))
        yield beside(case, usage, "`import numpy`", numpy)
    if run.wants(case := "a process that imports and fits"):
        theirs = run.renew(["skglm", case], lambda: first_fit_seconds(SKGLM))
        yield beside(case, first_fit_seconds(OURS), "skglm's", theirs)
    if run.wants(case := "a process's first fit, without the import"):
        first, second = map(float, output(sys.executable, "-c", TWO_FITS).split())
        yield beside(case, first, "its second", second)
