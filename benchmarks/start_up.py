"""What a new process waits for: the help text, the first fit ever, and every later first fit."""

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
COMPILES = (
    "from numba.core import event\n"
    "with event.install_recorder('numba:compile') as recorder:\n"
    f"    exec({OURS!r})\n"
    "print(len(recorder.buffer) // 2)"
)


def output(*command, **environment):
    return subprocess.run(
        command, check=True, capture_output=True, text=True, env=os.environ | environment
    ).stdout


def first_fit_seconds(program):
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
    if run.wants(case := "the first fit ever"):
        theirs = run.renew(["skglm", case], lambda: first_fit_seconds(SKGLM))
        yield beside(case, first_fit_seconds(OURS), "skglm's", theirs)
    if run.wants(case := "a later process's first fit"):
        seconds = median_seconds(lambda: output(sys.executable, "-c", OURS), 1)
        yield {
            "case": case,
            "ours, s": seconds,
            "functions compiled": int(output(sys.executable, "-c", COMPILES)),
        }
