"""ℓ0.5, log and MCP beside skglm, with the loss as a mean over rows on both sides."""

import time
import warnings
from functools import cache, partial

import numpy as np

import bpiree_dist as bp
from peers import cases
from peers.run import MATCHED, rounded, timed

PENALTIES = {"ℓ0.5": bp.Lp(0.5), "log": bp.Log(0.1), "MCP": bp.MCP(3.0)}
# Shares of λ_max. The gradient that lets an entry in goes with λ under MCP, and more slowly under the others.
SHARES = {"ℓ0.5": (0.2, 0.05, 0.02), "log": (0.2, 0.05, 0.02), "MCP": (0.4, 0.15, 0.07)}


def objective(data, name, lam, x):
    z, size = data.A @ x, np.abs(x)
    losses = np.logaddexp(0, -data.b * z) if data.loss == "logistic" else 0.5 * (z - data.b) ** 2
    if name == "MCP":
        charges = np.where(size < 3 * lam, lam * size - size**2 / 6, 1.5 * lam**2)
    else:
        charges = lam * (np.sqrt(size) if name == "ℓ0.5" else np.log1p(size / 0.1))
    return float(losses.sum() / len(z) + charges.sum())


def ours(data, name, **level):
    weights = np.full(len(data.b), 1 / len(data.b))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*separable")  # MCP on separable classes has no minimum
        return bp.solve(
            data.A, data.b, penalty=PENALTIES[name], loss=data.loss, sample_weight=weights, **level
        )


def skglm_fit(data, name, lam, tol, strategy):
    from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

    penalty = {
        "ℓ0.5": lambda: penalties.L0_5(lam),
        "log": lambda: penalties.LogSumPenalty(lam, 0.1),
        "MCP": lambda: penalties.MCPenalty(lam, 3.0),
    }[name]()
    datafit = datafits.Logistic() if data.loss == "logistic" else datafits.Quadratic()
    solver = solvers.AndersonCD(tol=tol, ws_strategy=strategy, fit_intercept=False)
    model = GeneralizedLinearEstimator(datafit, penalty, solver)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if data.b.ndim == 1:
            return model.fit(data.A, data.b).coef_.ravel()
        return np.array([model.fit(data.A, b).coef_.ravel() for b in data.b.T]).T


def skglm_setting(data, name, lam):
    """skglm's fastest setting at matched accuracy, and the lowest F that any setting reached.

    For each working-set rule the tolerance is the loosest that ten times tighter improves by under 1e-6.
    """
    settings, lowest = [], np.inf
    for strategy in ("fixpoint",) if name == "ℓ0.5" else ("fixpoint", "subdiff"):
        previous = None
        warm_skglm(data, name, lam, strategy)
        for tol in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8):
            seconds, x = timed(partial(skglm_fit, data, name, lam, tol, strategy), patience=0.02)
            value = objective(data, name, lam, x)
            lowest = min(lowest, value)
            if previous and previous[3] <= value * (1 + MATCHED):
                break
            previous = (seconds, tol, strategy, value)
            if seconds > 5:  # tighter would only be slower still
                break
        settings.append(previous)
    return *min(settings)[1:3], lowest


def warm_skglm(data, name, lam, strategy):
    b = np.ascontiguousarray(data.b.reshape(len(data.b), -1)[:, 0])
    skglm_fit(data._replace(A=data.A[:, :20], b=b), name, lam / 10, 1e-3, strategy)


def beside_skglm(run, data, name, lam):
    """skglm's time and F."""
    key = ["skglm", data.name, name, lam]
    tol, strategy, lowest = run.remember(key, lambda: skglm_setting(data, name, lam))

    def measure():
        warm_skglm(data, name, lam, strategy)
        return timed(lambda: skglm_fit(data, name, lam, tol, strategy), patience=0.5)[0]

    return run.renew([*key, "seconds"], measure), lowest


def compare(run, data, name, share):
    lam = rounded(ours(data, name, lam_ratio=share).lam)  # warms up, too
    seconds, result = timed(lambda: ours(data, name, lam=lam), patience=0.5)
    peer_seconds, lowest = beside_skglm(run, data, name, lam)
    value = objective(data, name, lam, result.x)
    time.sleep(0.1)  # BLAS's idle threads spin for a while
    return {
        "case": f"{data.name}, {name} at {share}",
        "_data": data.name,
        "_penalty": name,
        "nonzeros": result.x_sparse.nnz,
        "ours, s": seconds,
        "skglm, s": peer_seconds,
        "times faster": peer_seconds / seconds,
        "F ÷ skglm's": value / lowest,
        "status": None if result.converged else result.status.value,
    }


def selected(run):
    """Yields the data, the penalty's name and the share of λ_max."""
    for label, make in cases.every(run).items():
        load = cache(make)
        for name, shares in SHARES.items():
            for share in shares:
                if run.wants(f"{label}, {name} at {share}"):
                    yield cases.Data(label, *load()), name, share


def single_task(run):
    return (compare(run, *case) for case in selected(run))


def many_tasks(run):
    if run.wants((label := "1,000 × 20,000, 200 tasks") + ", ℓ0.5 at 0.02"):
        n, q, tasks = run.size((1000, 20_000, 200), (200, 500, 5))
        yield compare(run, cases.Data(label, *cases.gaussian(n, q, 20, tasks=tasks)), "ℓ0.5", 0.02)
