"""One lasso beside dask-glm, on the same two single-threaded worker processes."""

import time

import numpy as np
from common import median_seconds, scratch

import bpiree_dist as bp
from peers import cases


def lasso(only=""):
    import dask.array as da
    from dask_glm.algorithms import admm, proximal_grad
    from dask_glm.families import Normal
    from distributed import Client, wait

    name, (A, b) = "5,000 × 10,000", cases.gaussian(5000, 10_000, 100)
    if only not in name:
        return
    lam = 0.05 * np.abs(A.T @ b).max()

    def objective(x):
        return float(0.5 * ((A @ x - b) ** 2).sum() + lam * np.abs(x).sum())

    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with scratch(1e9) as folder, Client(**settings) as client:
        store = bp.convert(A, folder / "A.zarr", progress=False)
        # dask-glm starts with its rows in the workers' memory; we start from the store.
        halves = client.scatter([np.ascontiguousarray(half) for half in np.split(A, 2)])
        rows = da.concatenate(
            [da.from_delayed(half, (len(A) // 2, A.shape[1]), float) for half in halves]
        ).persist()
        responses = da.from_array(b, chunks=len(b) // 2).persist()
        wait([rows, responses])
        ours = objective(bp.solve(store, b, penalty=bp.L1(), lam=lam, client=client).x)
        seconds = median_seconds(lambda: bp.solve(store, b, penalty=bp.L1(), lam=lam, client=client))
        # Its squared loss lacks the ½, so its λ is twice ours. ADMM is cut off at 3 of its 250 iterations.
        for algorithm, iterations in ((proximal_grad, 100), (admm, 3)):
            options = {"regularizer": "l1", "lamduh": 2 * lam, "family": Normal, "normalize": False}
            algorithm(rows, responses, max_iter=1, **options)
            began = time.perf_counter()
            x = algorithm(rows, responses, max_iter=iterations, **options)
            peer_seconds = time.perf_counter() - began
            yield {
                "case": f"{name}, {algorithm.__name__}",
                "seconds": seconds,
                "peer_seconds": peer_seconds,
                "objective": ours,
                "peer_objective": objective(np.asarray(x[0] if isinstance(x, tuple) else x)),
            }
