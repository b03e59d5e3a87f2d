"""Many tasks under constraints: a recommender, a gene network, genes on nearby variants, and unmixing."""

import os
import warnings

import numpy as np
import scipy.sparse as sp
from common import in_child, peak_memory

import bpiree_dist as bp
from peers import cases
from peers.run import MATCHED, timed

TASTES = 100
SLIM = {"exclude": "self", "positive": True, "l2": 50}


def clicks(users, items, each):
    """Each user has one of a few tastes, which makes 3% of the items 30 times as likely."""
    rng = np.random.default_rng(0)
    fame = (np.arange(items) + 30.0) ** -0.8
    picks = np.empty((users, each), np.int32)
    for fans in np.array_split(picks, TASTES):
        odds = fame * (1 + 29 * (rng.random(items) < 0.03))
        fans[:] = rng.choice(items, fans.shape, p=odds / odds.sum())
    starts = np.arange(0, picks.size + 1, each, dtype=np.int32)
    seen = sp.csr_array((np.ones(picks.size), picks.ravel(), starts), shape=(users, items))
    seen.sum_duplicates()
    seen.data[:] = 1.0
    return seen.tocsc()


def loop_over_columns(A, columns, lam, l2, positive, tol):
    """scikit-learn's coordinate descent on one Gram matrix, in which each task's own column is blanked."""
    from sklearn.linear_model import enet_path

    gram = A.T @ A
    gram = np.ascontiguousarray(gram.toarray() if sp.issparse(gram) else gram)
    n, q = A.shape
    shape_only = np.broadcast_to(0.0, (n, q))
    X = np.zeros((q, len(columns)))
    for task, column in enumerate(columns):
        b = A[:, [column]]
        b = (b.toarray() if sp.issparse(b) else b).ravel()
        products = gram[column].copy()
        gram[column] = gram[:, column] = 0.0
        options = {"precompute": gram, "Xy": np.where(np.arange(q) == column, 0.0, products), "tol": tol}
        options |= {"alphas": [(lam + l2) / n], "l1_ratio": lam / (lam + l2), "positive": positive}
        X[:, task] = enet_path(shape_only, b, check_input=False, **options)[1][:, 0]
        gram[column] = gram[:, column] = products
    return sp.csc_array(X)


def objective(A, columns, X, lam, l2):
    residuals = A @ X - A[:, columns]
    return float((residuals**2).sum() / 2 + lam * abs(X).sum() + l2 / 2 * (X.data**2).sum())


def each_on_the_others(case, A, lam, l2=0.0, positive=False):
    options = {"exclude": "self", "positive": positive, "l2": l2, "penalty": bp.L1(), "lam": lam}
    seconds, result = timed(lambda: bp.solve(A, A, **options), patience=5)
    everyone = np.arange(A.shape[1])
    sample = everyone[:: len(everyone) // 50]
    least = objective(A, sample, result.x_sparse[:, sample], lam, l2)
    for tol in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6):
        X = loop_over_columns(A, sample, lam, l2, positive, tol)
        if objective(A, sample, X, lam, l2) <= (1 + MATCHED) * least:
            break
    peer_seconds, X = timed(lambda: loop_over_columns(A, everyone, lam, l2, positive, tol), patience=5)
    ratio = objective(A, everyone, result.x_sparse, lam, l2) / objective(A, everyone, X, lam, l2)
    return row(case, result, seconds, "scikit-learn's loop", peer_seconds) | {"F ÷ peer's": ratio}


def row(case, result, seconds, peer=None, peer_seconds=None):
    figures = {"case": case, "nonzeros": result.nonzeros, "ours, s": seconds, "peer": peer}
    return figures | {"peer, s": peer_seconds, "times faster": peer and peer_seconds / seconds}


def recommender_and_network(run):
    if run.wants(case := "a recommender, 30,000 × 4,000"):
        A = clicks(*run.size((30_000, 4000, 40), (1000, 200, 10)))
        yield each_on_the_others(case, A, lam=5, l2=50, positive=True)
    file = run.data and run.data / "10x_pbmc68k_reduced.h5ad"
    if file and file.exists() and run.wants(case := "a gene network, 500 × 765"):
        import anndata

        cells = np.asarray(anndata.read_h5ad(file).X[:500], float)
        A = np.asfortranarray((cells - cells.mean(axis=0)) / cells.std(axis=0))
        yield each_on_the_others(case, A, lam=0.12 * len(A))


def nearby_variants(run):
    from sklearn.linear_model import LassoCV

    if not run.wants(case := "300 genes on 300 variants each, λ by 5 folds"):
        return
    genes, window = run.size(300, 20), 300
    G = cases.genotypes(500, run.size(50_000, 2000))
    rng = np.random.default_rng(0)
    near = np.sort(rng.integers(G.shape[1] - window, size=genes))[:, None] + np.arange(window)
    varies = np.ptp(G, axis=0) > 0
    causal = [rng.choice(own[varies[own]], rng.integers(1, 6), replace=False) for own in near]
    scores = [cases.score(rng, G, own) for own in causal]
    B = 0.2**0.5 * np.array(scores).T + 0.8**0.5 * rng.standard_normal((len(G), genes))
    entries = near.ravel(), np.arange(genes).repeat(window)
    allowed = sp.csc_array((np.ones(near.size, bool), entries), shape=(G.shape[1], genes))

    def fit(penalty, **grid):
        options = {"allowed": allowed, "intercept": True, "per_task": True}
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # some gene's best λ is the last
            return timed(lambda: bp.cross_validate(G, B, penalty=penalty, **options, **grid))

    def loop():
        with warnings.catch_warnings(action="ignore"):  # at its default tolerance, some fits do not converge
            for own, b in zip(near, B.T, strict=True):
                LassoCV(alphas=50, eps=0.03, cv=5).fit(G[:, own].astype(float), b)

    peer = "a loop of `LassoCV`", timed(loop)[0]
    seconds, cv = fit(bp.L1(), n_lams=50, lam_min_ratio=0.03)
    yield row(f"{case}; the grid goes on to {len(cv.lams)} values", cv.best, seconds, *peer)
    lasso_seconds, cv = fit(bp.L1(), lams=cv.lams[:50])
    yield row("the same, on the first 50 alone", cv.best, lasso_seconds, *peer)
    half_seconds, cv = fit(bp.Lp(0.5), n_lams=50, lam_min_ratio=0.03)
    ratio = {"time ÷ our lasso's": half_seconds / seconds}
    yield row(f"the same, ℓ0.5; {len(cv.lams)} values", cv.best, half_seconds) | ratio


def unmixing(run):
    file = run.data and run.data / "usgs_minerals.npz"
    if not (file and file.exists() and run.wants(case := "unmixing 1,000 pixels, `lam=0`")):
        return
    import spams

    A = np.asfortranarray(np.load(file)["A"], float)
    B, shares = cases.mixtures(A, run.size(1000, 50))
    B = np.asfortranarray(B)

    def fit(penalty, lam):
        return timed(lambda: bp.solve(A, B, positive=True, sum_to=1, penalty=penalty, lam=lam))

    def decibels(X):
        return {"dB": float(-10 * np.log10(((X - shares) ** 2).sum() / (shares**2).sum()))}

    seconds, result = fit(bp.L1(), 0)
    peer_seconds, X = timed(lambda: spams.decompSimplex(B, A, computeXtX=True, numThreads=os.cpu_count()))
    ratio = float(((A @ result.x - B) ** 2).sum() / ((A @ X.toarray() - B) ** 2).sum())
    yield row(case, result, seconds, "SPAMS", peer_seconds) | {"F ÷ peer's": ratio} | decibels(result.x)
    for lam in (0.0005, 0.002):
        seconds, result = fit(bp.Lp(0.5), lam)
        yield row(f"the same, ℓ0.5 at λ = {lam}", result, seconds) | decibels(result.x)
    B = B[:, : B.shape[1] // 5]
    shares = shares[:, : B.shape[1]]
    seconds, result = fit(bp.Rows(bp.Lp(0.5)), 0.1)
    yield row("200 of those pixels, ℓ0.5 on `Rows` at λ = 0.1", result, seconds) | decibels(result.x)


def measure(run):
    for jobs in (recommender_and_network, nearby_variants, unmixing):
        yield from jobs(run)


def large_recommender_fit(store, step, workers):
    """Of one item in `step`. With workers, the peak is that of the largest process."""
    from distributed import Client

    options = SLIM | {"penalty": bp.Lp(0.5), "lam": 2, "memory": "2GB"}
    if not workers:
        return bp.solve(store, store, **options).nonzeros, peak_memory()
    A = bp.open_matrix(store)
    items = np.arange(step // 2, A.shape[1], step)
    options |= {"exclude": None, "allowed": np.arange(A.shape[1])[:, None] != items}
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=workers, **settings) as client:
        result = bp.solve(store, A.columns(items).values, client=client, **options)
        return result.nonzeros, max(peak_memory(), *map(peak_memory, client.run(os.getpid).values()))


def large_recommender(run):
    shape = run.size((138_000, 27_000, 160), (2000, 300, 10))
    store = run.file("clicks.zarr", lambda path: bp.convert(clicks(*shape), path, progress=False))
    for case, step, workers in (
        ("every item, on 2 threads", 1, 0),
        ("one item in 10, on 1 Dask worker", 10, 1),
        ("one item in 10, on 2 Dask workers", 10, 2),
    ):
        if run.wants(case):
            child = in_child(large_recommender_fit, str(store), step, workers)
            nonzeros, peak = child.value
            yield {"case": case, "nonzeros": nonzeros, "ours, s": child.seconds, "peak MB": peak // 10**6}
