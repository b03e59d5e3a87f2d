"""ℓ0.5, log and MCP beside skglm, with the loss as a mean over rows on both sides."""

import statistics
import time
import warnings

import numpy as np
from common import median_seconds

import bpiree_dist as bp
from peers import cases

PENALTIES = {"ℓ0.5": bp.Lp(0.5), "log": bp.Log(0.1), "MCP": bp.MCP(3.0)}
# Shares of λ_max. The gradient that lets an entry in goes with λ under MCP, and more slowly under the others.
SHARES = {"ℓ0.5": (0.2, 0.05, 0.02), "log": (0.2, 0.05, 0.02), "MCP": (0.4, 0.15, 0.07)}
MATCHED = 1e-6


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


def skglm_settings(data, name, lam):
    """skglm's fastest setting at matched accuracy, and the lowest F that any setting reached.

    For each working-set rule the tolerance is the loosest that ten times tighter improves by under 1e-6.
    """
    settings, lowest = [], np.inf
    for strategy in ("fixpoint",) if name == "ℓ0.5" else ("fixpoint", "subdiff"):
        previous = None
        for tol in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8):
            if previous is None:
                skglm_fit(data._replace(A=data.A[:, :20]), name, lam, tol, strategy)  # compiles
            began = time.perf_counter()
            x = skglm_fit(data, name, lam, tol, strategy)
            seconds, value = time.perf_counter() - began, objective(data, name, lam, x)
            lowest = min(lowest, value)
            if previous and previous[3] <= value * (1 + MATCHED):
                break
            previous = (seconds, tol, strategy, value)
            if seconds > 5:  # tighter would only be slower still
                break
        settings.append(previous)
    return min(settings)[1:3], lowest


def timed(*functions):
    """Each warm function's median time, of more runs where they are short.

    The functions take turns, because the machine's speed drifts.
    """
    time.sleep(0.2)  # BLAS's idle threads spin for a while after the checks above
    times = [[median_seconds(function, 1, warm_up=False)] for function in functions]
    slowest = max(own[0] for own in times)
    for _ in range(0 if slowest > 3 else 2 if slowest > 0.3 else 4):
        for function, own in zip(functions, times, strict=True):
            own.append(median_seconds(function, 3 if own[0] < 0.03 else 1, warm_up=own[0] < 0.03))
    return [statistics.median(own) for own in times]


def compare(data, name, share):
    result = ours(data, name, lam_ratio=share)
    lam = result.lam
    setting, lowest = skglm_settings(data, name, lam)
    seconds = timed(lambda: ours(data, name, lam=lam), lambda: skglm_fit(data, name, lam, *setting))
    return {
        "case": data.name,
        "penalty": name,
        "loss": data.loss,
        "share": share,
        "nonzeros": result.x_sparse.nnz,
        "status": result.status.value,
        "seconds": seconds[0],
        "peer_seconds": seconds[1],
        "objective": objective(data, name, lam, result.x),
        "peer_objective": lowest,
    }


def single_task(only=""):
    for data in cases.every(only):
        for name, shares in SHARES.items():
            for share in shares:
                yield compare(data, name, share)


def many_tasks(only=""):
    data = cases.Data("1,000 × 20,000, 200 tasks", *cases.gaussian(1000, 20_000, 20, tasks=200))
    if only in data.name:
        yield compare(data, "ℓ0.5", 0.02)
