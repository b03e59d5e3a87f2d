"""Outcomes built by hand, and ways to run the command and other scripts."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

import bpiree_dist as bp
from bpiree_dist.fitting.outcomes import CrossValidation, Path
from bpiree_dist.model.result import Sweep

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}
HISTORY = [Sweep("scan", 1, 1.0, 0.25, 0.5, 9.0, 0), Sweep("refine", 2, 1.5, 0.5, 0.5, 4.0, 3)]


def made_result(x, **changes):
    x = np.asarray(x, dtype=float)
    result = bp.Result(
        x_sparse=sp.csc_array(x.reshape(len(x), -1)),
        intercept=0.5 if x.ndim == 1 else np.arange(x.shape[1]) + 0.5,
        lam=0.5,
        objective=4.0,
        status=bp.Status.CONVERGED,
        optimality=1e-9,
        sweeps=2,
        passes=1.5,
        history=HISTORY,
        is_vector=x.ndim == 1,
        settings={"penalty": "L1()", "memory": 1000},
    )
    return replace(result, **changes)


def sparse_values(shape, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) * (rng.random(shape) < 0.3)


def made_path(shape=(12, 3), **changes):
    points = [made_result(sparse_values(shape, seed), lam=0.5**seed, **changes) for seed in range(4)]
    return Path(points, 2.5, "too many nonzeros")


def made_cv(**changes):
    path, index = made_path(**changes), np.array([1, 3, 2])
    losses = np.random.default_rng(0).random((4, 5, 3))
    return CrossValidation(path, losses, "1se", index, replace(path[1], lam=path.lams[index]))


def regression(n=40, q=25, seed=0):
    """A, and a response that uses columns 1, 4 and 7."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, q))
    return A, A[:, [1, 4, 7]] @ [3.0, -2.0, 1.5] + 0.1 * rng.normal(size=n)


def run_python(arguments, folder):
    """Run Python in a folder, with no screen. The run must succeed."""
    environment = os.environ | {"MPLBACKEND": "agg"}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    assert "ConvergenceWarning" not in done.stderr, done.stderr
    return done
