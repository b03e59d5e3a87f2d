"""A lasso path of 100 values of λ beside adelie and celer."""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from common import scratch

import bpiree_dist as bp
from peers import cases
from peers.nonconvex import timed

MATCHED = 1e-6  # every point's F must be this close to the lowest that we reach


def objectives(data, lams, X):
    """X is (q, λ), dense or sparse."""
    X = sp.csc_array(X)
    used = np.unique(X.indices)
    fitted = data.A[:, used] @ X[used].toarray()
    return 0.5 * ((fitted - data.b[:, None]) ** 2).sum(axis=0) + lams * abs(X).sum(axis=0)


def fastest(run, tolerances, data, lams, reference):
    """The time of `run` at the loosest tolerance that matches, or else at the last one tried."""
    for tol in tolerances:
        seconds, X = run(tol, False)
        gap = float((objectives(data, lams, X) / reference - 1).max())
        if gap <= MATCHED or seconds > 20:
            break
    return (seconds if seconds > 3 else run(tol, True)[0]), gap


def celer_runner(data, lams):
    from celer import celer_path
    from common import median_seconds

    def run(tol, repeat):
        kept = []

        def once():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                kept[:] = [
                    celer_path(data.A, data.b, "lasso", alphas=lams / len(data.b), tol=tol, prune=True)[1]
                ]

        return timed(once)[0] if repeat else median_seconds(once, 1, warm_up=False), kept[0]

    return run


class Adelie:
    """adelie needs NumPy 1, so it runs under the Python that ADELIE_PYTHON names, or in a venv made here."""

    def __init__(self, folder):
        self._folder, python = folder, os.environ.get("ADELIE_PYTHON")
        if not python:
            python = folder / "venv" / "bin" / "python"
            subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)
            subprocess.run([python, "-m", "pip", "install", "-q", "adelie", "numpy<2"], check=True)
        command = [python, Path(__file__).with_name("adelie_side.py"), folder]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def runner(self, data, lams):
        np.savez(self._folder / "case.npz", b=data.b, lams=lams / len(data.b))
        np.save(self._folder / "A.npy", data.A)
        self._ask({"load": True})

        def run(tol, repeat):
            seconds = self._ask({"tol": tol, "repeat": repeat})
            return seconds, sp.load_npz(self._folder / "X.npz").T

        return run

    def _ask(self, request):
        print(json.dumps(request), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())


def compare(data, adelie):
    # Down to 0.05 λ_max, on a grid given in advance so that no side may stop early.
    lams = np.abs(data.A.T @ data.b).max() * np.geomspace(1, 0.05, 100)
    path = bp.solve_path(data.A, data.b, penalty=bp.L1(), lams=lams)
    reference = objectives(data, lams, sp.hstack([result.x_sparse for result in path]))
    row = {"case": data.name, "nonzeros": path[-1].x_sparse.nnz}
    row["seconds"] = timed(lambda: bp.solve_path(data.A, data.b, penalty=bp.L1(), lams=lams))[0]
    sides = {
        "celer": (celer_runner(data, lams), 10.0 ** -np.arange(3, 11)),
        "adelie": (adelie.runner(data, lams), 10.0 ** -np.arange(7, 16)),
    }
    for name, (run, tolerances) in sides.items():
        row[f"{name}_seconds"], row[f"{name}_gap"] = fastest(run, tolerances, data, lams, reference)
    return row


def paths(only=""):
    with scratch(2e9) as folder:
        adelie = Adelie(folder)
        with adelie.process:
            for data in cases.every(only):
                if data.loss == "squared" and not sp.issparse(data.A):
                    yield compare(data, adelie)
