"""What a new process waits for: the help text, the first fit ever, and every later first fit."""

import os
import subprocess
import sys
from pathlib import Path

from common import median_seconds, scratch, target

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


def run(*command, **environment):
    return subprocess.run(
        command, check=True, capture_output=True, text=True, env=os.environ | environment
    ).stdout


def first_fit_seconds(program):
    def once():
        with scratch() as cache:
            run(sys.executable, "-c", program, NUMBA_CACHE_DIR=str(cache))

    return median_seconds(once, 3, warm_up=False)


def measure():
    """Yields (label, value, bound), where the bound is that of `target`."""
    numpy = median_seconds(lambda: run(sys.executable, "-c", "import numpy"), 9)
    usage = median_seconds(lambda: run(Path(sys.executable).with_name("bpiree"), "--help"), 9)
    yield "`bpiree --help` over `import numpy`", usage / numpy, {"at_most": 3}
    yield (
        "the first fit ever over skglm's",
        first_fit_seconds(OURS) / first_fit_seconds(SKGLM),
        {"at_most": 1},
    )
    run(sys.executable, "-c", OURS)
    yield "functions that a later process compiles", int(run(sys.executable, "-c", COMPILES)), {"at_most": 0}


if __name__ == "__main__":
    for label, value, bound in measure():
        target(label, value, **bound)
