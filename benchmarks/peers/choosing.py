"""Choosing a model: by the noise level, by size, by EBIC, by cross-validation and by stability."""

import math
import warnings
from functools import partial
from itertools import combinations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import bpiree_dist as bp
from peers import cases
from peers.run import timed

NOISE = 0.03


def seismic(seed, n=1000):
    """Convolution with a Ricker wavelet, a trace, and its true reflections: one sample in 25."""
    rng = np.random.default_rng(seed)
    lags = np.arange(-20, 21)
    phase = (0.1 * np.pi * lags) ** 2
    A = sp.diags_array(list((1 - 2 * phase) * np.exp(-phase)), offsets=lags, shape=(n, n), format="csc")
    x = np.zeros(n)
    x[rng.choice(n, n // 25, replace=False)] = rng.choice([-1, 1], n // 25) * rng.uniform(0.3, 1, n // 25)
    return A, A @ x + NOISE * rng.standard_normal(n), x


def by_spgl1(A, b):
    from spgl1 import spg_bpdn

    operator = LinearOperator(A.shape, A.__matmul__, A.T.__matmul__, dtype=float)
    operator.imag = np.zeros(1)  # by which spgl1 asks whether it is real
    return spg_bpdn(operator, b, NOISE * len(b) ** 0.5)[0]


def by_loop(A, b):
    path = bp.solve_path(A, b, penalty=bp.Lp(0.5), max_nonzeros=len(b) // 10)
    return next(point.x for point in path if np.std(point.predict(A) - b) <= NOISE)


def deconvolution(run):
    solvers = {
        "`noise=` under ℓ0.5": lambda A, b: bp.solve(A, b, penalty=bp.Lp(0.5), noise=NOISE).x,
        "`noise=` under the lasso": lambda A, b: bp.solve(A, b, penalty=bp.L1(), noise=NOISE).x,
        "the first point of an ℓ0.5 path within the noise": by_loop,
        "spgl1": by_spgl1,
    }
    figures = {name: [] for name in solvers if run.wants(name)}
    for seed in range(run.size(20, 2)):
        A, b, x = seismic(seed)
        for name, own in figures.items():
            seconds, found = timed(partial(solvers[name], A, b), patience=0.3)
            own.append((seconds, 20 * math.log10(np.linalg.norm(x) / np.linalg.norm(found - x))))
    for name, own in figures.items():
        seconds, decibels = np.transpose(own)
        yield {
            "case": name,
            "mean dB": decibels.mean(),
            "median dB": np.median(decibels),
            "s": seconds.mean(),
        }


def least_losses(A, b):
    """Of least squares on the best support of each size from 0, by enumeration."""
    gram, products = A.T @ A, A.T @ b
    losses = [b @ b / 2]
    for size in range(1, min(A.shape[1], len(b) - 1) + 1):
        supports = np.array(list(combinations(range(A.shape[1]), size)))
        x = np.linalg.solve(gram[supports[:, :, None], supports[:, None]], products[supports][..., None])
        losses.append((b @ b - (x[..., 0] * products[supports]).sum(axis=1).max()) / 2)
    return np.array(losses)


def best_subsets(run):
    for n, rho in ((100, 0.0), (40, 0.5), (30, 0.9), (50, 0.97), (12, 0.5)):
        if not run.wants(case := f"{n} × 16, ρ = {rho}"):
            continue
        by_size, by_lam = [], []
        for seed in range(run.size(40, 2)):
            A, b = cases.gaussian(n, 16, 5, rho, seed=1000 + seed)
            least = least_losses(A, b)
            for size in range(1, 9):
                by_size.append(
                    bp.solve(A, b, penalty=bp.L0(), nonzeros=size).loss <= least[size] * (1 + 1e-7)
                )
            for lam in least[0] * np.geomspace(0.3, 0.001, 8):
                best = (least + lam * np.arange(len(least))).min()
                by_lam.append(bp.solve(A, b, penalty=bp.L0(), lam=lam).objective <= best * (1 + 1e-7))
        counts = {"best subset by `nonzeros=`": sum(by_size), "by `lam=`": sum(by_lam)}
        yield {"case": case, "fits of each": len(by_size)} | counts


def ebic(A, b, support):
    """Of least squares on the support, with an intercept."""
    n, q = A.shape
    columns = np.c_[np.ones(n), A[:, support]]
    residuals = b - columns @ np.linalg.lstsq(columns, b)[0]
    choices = math.log(math.comb(q, len(support)))
    return n * math.log(residuals @ residuals / n) + len(support) * math.log(n) + 2 * choices


def with_effects(markers, seed):
    rng = np.random.default_rng(seed)
    effects = rng.choice([-1, 1], 12) * rng.uniform(0.5, 1.5, 12)
    b = markers[:, rng.choice(markers.shape[1], 12, replace=False)] @ effects
    return markers, b + rng.standard_normal(len(b))


def selection(run):
    from abess import LinearRegression

    def ours(A, b, penalty):
        n, q = A.shape
        most = int(n / (math.log(math.log(n)) * math.log(q)))  # abess's own limit
        options = {"intercept": True, "standardize": True, "max_nonzeros": most}
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # the limit may be what binds
            return bp.solve_path(A, b, penalty=penalty, **options).select("ebic").x

    makers = {"100 × 10,400, ρ = 0.9": partial(cases.few_rows, run.size(10_400, 500))}
    if run.data and (file := run.data / "wheat.npz").exists():
        makers["12 effects on the wheat markers"] = partial(with_effects, np.load(file)["A"])
    for name, make in makers.items():
        for label, penalty in {"ℓ0": bp.L0(), "ℓ0.5": bp.Lp(0.5)}.items():
            if not run.wants(case := f"{name}; {label}"):
                continue
            figures = []
            for seed in range(run.size(20, 2)):
                A, b = make(seed)
                seconds, x = timed(partial(ours, A, b, penalty), patience=0.3)
                peer_seconds, peer = timed(partial(LinearRegression(ic_type="ebic").fit, A, b), patience=0.3)
                lead = ebic(A, b, np.flatnonzero(peer.coef_)) - ebic(A, b, np.flatnonzero(x))
                figures.append((seconds, peer_seconds, lead))
            seconds, peer_seconds, leads = np.transpose(figures)
            yield {
                "case": case,
                "EBIC no worse than abess's": f"{np.sum(leads > -1e-6)} of {len(leads)}",
                "lower by, in the mean": leads.mean(),
                "ours, s": seconds.mean(),
                "abess, s": peer_seconds.mean(),
            }


def default_cross_validation(run):
    for name, load in cases.public(run).items():
        if not run.wants(name):
            continue
        A, b, *loss = load()
        fit = partial(bp.cross_validate, A, b, loss=loss[0] if loss else "squared", intercept=True)
        seconds, cv = timed(partial(fit, penalty=bp.Lp(0.5)), patience=3)
        lasso_seconds = timed(partial(fit, penalty=bp.L1()), patience=3)[0]
        full_seconds, full = timed(partial(fit, penalty=bp.Lp(0.5), patience=None))
        yield {
            "case": name,
            "values of λ": f"{len(cv.lams)} of {len(full.lams)}",
            "same choice": "yes" if cv.best_index == full.best_index else "no",
            "ℓ0.5, s": seconds,
            "with `patience=None`, s": full_seconds,
            "the lasso, s": lasso_seconds,
            "time ÷ the lasso's": seconds / lasso_seconds,
        }


def resamples(run):
    A, b = cases.gaussian(500, run.size(50_000, 2000), 10, rho=0.5)
    store = run.file("resampled.zarr", lambda path: bp.convert(A, path, progress=False))
    for label, penalty in {"ℓ0.5": bp.Lp(0.5), "the lasso": bp.L1()}.items():
        for memory in ("2GB", "100MB"):
            if not run.wants(case := f"{label}, in {memory}"):
                continue
            options = {"penalty": penalty, "memory": memory}
            path = bp.solve_path(store, b, max_nonzeros=14, **options)
            seconds, stable = timed(partial(bp.stability_selection, store, b, nonzeros=14, **options))
            passes = {"passes": stable.passes, "passes of a path to that size": path.passes}
            yield {"case": case, "s": seconds} | passes
