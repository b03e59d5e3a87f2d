"""The peers on convex jobs."""

import json
import os
import subprocess
import sys
import time
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from peers.convex import Peer
from peers.run import timed

CORES = len(os.sched_getaffinity(0))


def _tolerances(loosest, tightest):
    return [float(f"1e-{digits}") for digits in range(loosest, tightest + 1)]


def _timed_path(solve, patience=1):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        seconds, X = timed(solve, patience)
    return seconds, [(sp.csc_array(x[:, None]), 0.0) for x in X.T]


def celer(job):
    def fit(tol, limit):
        from celer import celer_path

        return _timed_path(
            lambda: celer_path(job.A, job.B, "lasso", alphas=job.mean_lams, tol=tol, prune=True)[1]
        )

    return Peer("celer", fit, _tolerances(3, 10))


def scikit_learn(job):
    def fit(tol, limit):
        from sklearn.linear_model import lasso_path

        return _timed_path(  # its first call pays for fresh memory, into which it copies A
            lambda: lasso_path(job.A, job.B, alphas=job.mean_lams, tol=tol, precompute=True)[1], patience=5
        )

    return Peer("scikit-learn", fit, _tolerances(3, 10))


def spams(job):
    def fit(tol, limit):
        from spams import lasso

        seconds, X = timed(lambda: lasso(job.B, D=job.A, lambda1=job.lams[0], mode=2, numThreads=CORES), 3)
        return seconds, [(X, 0.0)]

    return Peer("SPAMS", fit, [0.0])  # its homotopy is exact


def skglm(job):
    def path(A, tol):
        from skglm import datafits, penalties, solvers
        from skglm.utils.data import grp_converter

        q, options = A.shape[1], {"tol": tol, "fit_intercept": job.intercept, "max_iter": 100}
        if job.group > 1:
            indices, starts = grp_converter(job.group, q)
            datafit, solver = datafits.QuadraticGroup(starts, indices), solvers.GroupBCD(**options)
            weights = np.full(q // job.group, np.sqrt(job.group))
            penalty = penalties.WeightedGroupL2(1.0, weights, starts, indices)
        else:
            datafit = datafits.Cox() if job.loss == "cox" else datafits.Poisson()
            solver, penalty = solvers.ProxNewton(**options), penalties.L1(1.0)
        x, z = np.zeros(q + job.intercept), np.zeros(len(A))
        for penalty.alpha in job.mean_lams:
            x = solver.solve(A, job.B, datafit, penalty, x, z)[0]  # keeps z up to date
            yield sp.csc_array(x[:q, None]), x[q:].sum()

    def fit(tol, limit):
        A, points = np.asarray(job.A, float, order="F"), []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            list(path(A[:, :100], tol))  # compiles
            began = time.perf_counter()
            for point in path(A, tol):
                points.append(point)
                if (seconds := time.perf_counter() - began) > limit:
                    return seconds, None
        return seconds, points

    return Peer("skglm", fit, _tolerances(3, 8))


@cache
def _adelie_process(run):
    """adelie has no build for our Python, so it runs under the one that ADELIE_PYTHON names."""
    if not (python := os.environ.get("ADELIE_PYTHON")):
        sys.exit('Set ADELIE_PYTHON to a Python 3.12 that has adelie: pip install adelie "numpy<2"')
    command = [python, Path(__file__).with_name("adelie_side.py")]
    return run.enter_context(
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    )


def adelie(run, job, matrix_name, threads=CORES):
    def fit(tol, limit):
        matrix = run.file(f"{matrix_name}.npy", lambda path: np.save(path, job.A))
        exchange = run.folder / f"adelie-{os.getpid()}.npz"
        np.savez(exchange, B=job.B, lams=job.mean_lams)
        request = {"matrix": str(matrix), "exchange": str(exchange), "tol": tol, "threads": threads}
        request |= {"loss": job.loss, "intercept": job.intercept, "group": job.group}
        process = _adelie_process(run)
        print(json.dumps(request), file=process.stdin, flush=True)
        seconds, intercepts = json.loads(process.stdout.readline())
        rows = sp.load_npz(exchange)
        exchange.unlink()
        if rows.shape[0] < len(job.lams):
            return seconds, None
        return seconds, [
            (rows[[i]].reshape(job.A.shape[1], -1), np.array(c)) for i, c in enumerate(intercepts)
        ]

    return Peer("adelie" if threads == CORES else f"adelie, {threads} thread", fit, _tolerances(7, 15))
