"""Plain NumPy statements of the model, written apart from the package, and problems to try it on."""

import numpy as np

import bpiree_dist as bp

PENALTIES = [
    bp.Lp(0.5),
    bp.Lp(0.1),
    bp.Lp(0.9),
    bp.Lp(0.3, eps=0.01),
    bp.Log(0.1),
    bp.L1(),
    bp.ElasticNet(0.4),
    bp.MCP(3.0),
    bp.SCAD(3.7),
]


def penalty_value(penalty, t, lam):
    t = np.abs(t)
    if isinstance(penalty, bp.Lp):
        return lam * (t + penalty.eps) ** penalty.p
    if isinstance(penalty, bp.Log):
        return lam * (np.log(t + penalty.eps) - np.log(penalty.eps))
    if isinstance(penalty, bp.ElasticNet):
        return lam * (penalty.l1_ratio * t + (1 - penalty.l1_ratio) * t**2 / 2)
    if isinstance(penalty, bp.MCP):
        gamma = penalty.gamma
        return np.where(t <= gamma * lam, lam * t - t**2 / (2 * gamma), gamma * lam**2 / 2)
    if isinstance(penalty, bp.SCAD):
        gamma = penalty.gamma
        middle = (2 * gamma * lam * t - t**2 - lam**2) / (2 * (gamma - 1))
        return np.where(t <= lam, lam * t, np.where(t <= gamma * lam, middle, lam**2 * (gamma + 1) / 2))
    return lam * t


def loss_terms(loss, z, b):
    """The value and derivative for each row, and the bound on the second derivative."""
    r = z - b
    if loss == "logistic":
        sign = np.where(b == b.max(), 1.0, -1.0)
        return np.logaddexp(0, -sign * z), -sign * (1 - np.tanh(sign * z / 2)) / 2, 0.25
    if loss == "huber":
        return np.where(np.abs(r) <= 1, r**2 / 2, np.abs(r) - 0.5), np.clip(r, -1, 1), 1.0
    if loss == "cauchy":
        return np.log(1 + r**2) / 2, r / (1 + r**2), 1.0
    return r**2 / 2, r, 1.0


def assert_coordinatewise_minimum(A, b, result, penalty, **options):
    """By brute force: F is as reported, and no one entry can lower its quadratic bound."""
    loss, x, lam = options.get("loss", "squared"), result.x, result.lam
    weights = np.asarray(options.get("sample_weight", np.ones(len(b))), dtype=float)
    weights = weights / weights.sum() if loss == "logistic" else weights
    factor = options.get("penalty_factor", np.ones(A.shape[1]))
    mean = weights @ A / weights.sum()
    deviation = np.sqrt(weights @ (A - mean) ** 2 / weights.sum())
    scale = np.where(deviation > 1e-12, deviation, 1.0) if options.get("standardize") else np.ones(len(x))
    values, slopes, bound = loss_terms(loss, A @ x + result.intercept, np.asarray(b, dtype=float))
    objective = weights @ values + factor @ penalty_value(penalty, scale * x, lam)
    np.testing.assert_allclose(result.objective, objective, rtol=1e-9, atol=1e-20)

    columns = A - mean if options.get("intercept") else A
    gradient, curvature = (weights * slopes) @ columns, bound * weights @ columns**2
    if options.get("intercept"):
        assert (weights @ slopes) ** 2 / weights.sum() <= 1e-12 * objective
    else:
        assert result.intercept == 0
    live = curvature > 1e-20 * curvature.max()
    assert not x[~live].any()
    x, gradient, curvature, scale, factor = (v[live, None] for v in (x, gradient, curvature, scale, factor))
    trials = np.hstack([(x - gradient / curvature) * np.linspace(0, 1, 400), x * 0.999, x * 1.001])
    if options.get("positive"):
        assert (x >= 0).all()
        trials = np.maximum(trials, 0)
    charge = factor * (penalty_value(penalty, scale * trials, lam) - penalty_value(penalty, scale * x, lam))
    change = gradient * (trials - x) + curvature * (trials - x) ** 2 / 2 + charge
    assert change.min() >= -1e-10 * objective - 1e-20


def regression(n=60, q=300, k=6, t=None, seed=0, rho=0.0, noise=0.05):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, q))
    for j in range(1, q if rho else 0):
        A[:, j] = rho * A[:, j - 1] + np.sqrt(1 - rho**2) * A[:, j]
    X = np.zeros((q, t or 1))
    for column in X.T:
        column[rng.choice(q, k, replace=False)] = rng.choice([-1, 1], k) * rng.uniform(0.5, 2, k)
    B = A @ X + noise * rng.standard_normal((n, t or 1))
    return (A, B, X) if t else (A, B[:, 0], X[:, 0])
