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
    if isinstance(penalty, bp.L0):
        return lam * (t > 0)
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
    """The value and the derivative for each row."""
    r = z - b
    if loss == "logistic":
        sign = np.where(b == b.max(axis=-1, keepdims=True), 1.0, -1.0)
        return np.logaddexp(0, -sign * z), -sign * (1 - np.tanh(sign * z / 2)) / 2
    if loss == "poisson":
        mean = np.exp(np.minimum(z, 500))
        return mean - b * z, mean - b
    if loss == "huber":
        return np.where(np.abs(r) <= 1, r**2 / 2, np.abs(r) - 0.5), np.clip(r, -1, 1)
    if loss == "cauchy":
        return np.log(1 + r**2) / 2, r / (1 + r**2)
    return r**2 / 2, r


def assert_coordinatewise_minimum(A, b, result, penalty, **options):
    """By brute force: F is as reported, and no move of one entry, or of one row under `Rows`, lowers it.

    That is the true F, with the intercept refitted. Only the nonconvex Cauchy loss gives way to its bound.
    """
    loss, lam, intercept = options.get("loss", "squared"), result.lam, options.get("intercept", False)
    penalty = penalty.penalty if isinstance(penalty, bp.Rows) else penalty
    weights = np.asarray(options.get("sample_weight", np.ones(len(b))), dtype=float)
    weights = weights / weights.sum() if loss in ("logistic", "poisson") else weights
    factor = np.asarray(options.get("penalty_factor", np.ones(A.shape[1])))
    mean = weights @ A / weights.sum()
    deviation = np.sqrt(weights @ (A - mean) ** 2 / weights.sum())
    scale = np.where((deviation > 1e-12) & options.get("standardize", False), deviation, 1.0)
    X, b = result.x.reshape(A.shape[1], -1), np.asarray(b, dtype=float).reshape(len(A), -1).T
    z = (A @ X + result.intercept).T + np.transpose(options.get("offset", 0.0))
    values, slopes = loss_terms(loss, z, b)
    charges = factor * penalty_value(penalty, scale * np.linalg.norm(X, axis=1), lam)
    np.testing.assert_allclose(
        result.objective, (values @ weights).sum() + charges.sum(), rtol=1e-9, atol=1e-20
    )

    size = (np.abs(values) @ weights).sum() + charges.sum()
    if intercept:
        assert ((slopes @ weights) ** 2).sum() / weights.sum() <= 1e-12 * size * max(
            1, loss == "poisson" and b.max()
        )
    else:
        assert not np.any(result.intercept)
    columns = A - mean if intercept else A
    norms = weights @ columns**2
    live = np.flatnonzero(norms > 1e-20 * norms.max())
    assert not np.delete(X, live, axis=0).any()
    assert (X >= 0).all() or not options.get("positive")

    # Trials are (columns, values, tasks): towards zero, close by, and down the gradient at every scale.
    x, gradient = X[live, None], ((weights * slopes) @ columns[:, live]).T[:, None]
    step, shares = -gradient / norms[live, None, None], np.linspace(0, 1, 100)[:, None]
    lengths = np.geomspace(1e-3, 1e4, 120)[:, None]
    trials = np.hstack([(x + step) * shares, x * shares[::2], x * 0.999, x * 1.001, x + step * lengths])
    trials = np.maximum(trials, 0) if options.get("positive") else trials
    moves, sizes = trials - x, scale[live, None] * np.linalg.norm(trials, axis=2)
    rise = factor[live, None] * penalty_value(penalty, sizes, lam) - charges[live, None]
    change, slack = rise + (gradient * moves).sum(axis=2), 1e-10 * size + 1e-20
    if loss in ("squared", "cauchy"):
        change += norms[live, None] * (moves**2).sum(axis=2) / 2
    else:  # a convex loss lies above its tangent, so only trials that gain under that need the loss
        for j in np.flatnonzero(change.min(axis=1) < -slack):
            doubtful = change[j] < -slack
            moved = z + moves[j, doubtful, :, None] * columns[:, live[j]]
            gains = _least_loss(loss, moved, b, weights, intercept) - values @ weights
            change[j, doubtful] = rise[j, doubtful] + gains.sum(axis=1)
    j, k = np.unravel_index(change.argmin(), change.shape) if len(live) else (0, 0)
    assert change.min(initial=0) >= -slack, (
        f"moving x[{live[j]}] from {x[j, 0]} to {trials[j, k]} lowers F by {-change[j, k]}"
    )


def _least_loss(loss, z, b, weights, intercept):
    """For each (trial, task) of z: the least loss that a few secant steps on the intercept meet."""
    values, slopes = loss_terms(loss, z, b)
    least, pull, step = values @ weights, slopes @ weights, -0.1 * np.sign(slopes @ weights)
    for _ in range(4 * intercept):
        z = z + step[..., None]
        values, slopes = loss_terms(loss, z, b)
        least, before, pull = np.minimum(least, values @ weights), pull, slopes @ weights
        step = np.clip(np.divide(step * pull, before - pull, out=0 * step, where=before != pull), -3, 3)
    return least


def awkward_problem(seed, loss, t=None):
    """Few cases or counts, and columns that are sparse, heavy-tailed or like genotypes."""
    rng = np.random.default_rng(seed)
    n, q = rng.choice([60, 200]), rng.choice([8, 60])
    A = [
        rng.standard_normal((n, q)) * (rng.random((n, q)) < 0.08),
        rng.standard_t(2, (n, q)),
        rng.binomial(2, rng.uniform(0.01, 0.3, q), (n, q)) * 1.0,
        rng.lognormal(0, 1, (n, q)),
    ][rng.integers(4)]
    signal = A[:, :4] @ rng.normal(0, 2, (4, t or 1))
    if loss == "logistic":
        noisy = signal + rng.logistic(size=signal.shape)
        B = 1.0 * (noisy > np.quantile(noisy, rng.choice([0.5, 0.9, 0.96]), axis=0))
    elif loss == "poisson":
        B = 1.0 * rng.poisson(np.exp(np.clip(signal / 2, -4, 4) + rng.choice([-2, 1])))
        B[0] += 1
    else:
        B = rng.choice([1, 5]) * signal + rng.standard_t(2, signal.shape)
    return A, B if t else B[:, 0]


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
