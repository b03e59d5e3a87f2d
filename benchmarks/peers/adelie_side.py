"""Runs in adelie's own environment, and answers one JSON request a line."""

import json
import os
import statistics
import sys
import time
from pathlib import Path

import adelie
import numpy as np
import scipy.sparse as sp


def fit(A, b, lams, tol, threads):
    began = time.perf_counter()
    matrix = adelie.matrix.dense(A, method="naive", n_threads=threads)
    options = {"intercept": False, "early_exit": False, "progress_bar": False, "max_iters": 10**7}
    state = adelie.grpnet(
        matrix, adelie.glm.gaussian(b), lmda_path=lams, tol=tol, n_threads=threads, **options
    )
    return time.perf_counter() - began, state.betas


def serve(folder):
    for line in sys.stdin:
        request, seconds = json.loads(line), None
        if "load" in request:
            A, case = np.load(folder / "A.npy"), dict(np.load(folder / "case.npz"))
            fit(A[:, :50], case["b"], case["lams"], 1e-7, 1)
            # Its threads pay only on large problems, so it gets whichever count is faster.
            threads = min(
                {1, os.cpu_count()}, key=lambda count: fit(A, case["b"], case["lams"], 1e-7, count)[0]
            )
        else:
            runs = [
                fit(A, case["b"], case["lams"], request["tol"], threads)
                for _ in range(5 if request["repeat"] else 1)
            ]
            seconds = statistics.median(run[0] for run in runs)
            sp.save_npz(folder / "X.npz", sp.csr_matrix(runs[0][1]))
        print(json.dumps(seconds), flush=True)


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
