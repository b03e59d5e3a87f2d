"""One lasso beside dask-glm, on the same two single-threaded worker processes."""

import numpy as np
from common import scratch

import bpiree_dist as bp
from peers import cases
from peers.run import timed


def lasso(run):
    import dask.array as da
    from dask_glm.algorithms import proximal_grad
    from dask_glm.families import Normal
    from distributed import Client, wait

    if not run.wants(case := "5,000 × 10,000"):
        return
    A, b = cases.gaussian(*run.size((5000, 10_000), (200, 400)), 100)
    lam = 0.05 * np.abs(A.T @ b).max()

    def objective(x):
        return float(0.5 * ((A @ x - b) ** 2).sum() + lam * np.abs(x).sum())

    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with scratch(1e9) as folder, Client(**settings) as client:
        store = bp.convert(A, folder / "A.zarr", progress=False)

        def by_dask_glm():
            # It starts with its rows in the workers' memory; we start from the store.
            halves = client.scatter([np.ascontiguousarray(half) for half in np.split(A, 2)])
            shape = (len(A) // 2, A.shape[1])
            rows = da.concatenate([da.from_delayed(half, shape, float) for half in halves]).persist()
            responses = da.from_array(b, chunks=len(b) // 2).persist()
            wait([rows, responses])
            # Its squared loss lacks the ½, so its λ is twice ours.
            options = {"regularizer": "l1", "lamduh": 2 * lam, "family": Normal, "normalize": False}
            proximal_grad(rows, responses, max_iter=1, **options)
            seconds, x = timed(lambda: proximal_grad(rows, responses, max_iter=run.size(100, 5), **options))
            return seconds, objective(np.asarray(x[0] if isinstance(x, tuple) else x))

        bp.solve(store, b, penalty=bp.L1(), lam=lam, client=client)
        seconds, result = timed(lambda: bp.solve(store, b, penalty=bp.L1(), lam=lam, client=client))
        peer_seconds, value = run.renew(["dask-glm", case], by_dask_glm)
    yield {
        "case": case,
        "ours, s": seconds,
        "dask-glm, s": peer_seconds,
        "times faster": peer_seconds / seconds,
        "F ÷ its F": objective(result.x) / value,
    }
