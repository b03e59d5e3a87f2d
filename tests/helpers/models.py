"""Cox, Poisson, multinomial and grouped models in plain NumPy, written apart from the package."""

import numpy as np
from scipy.special import logsumexp, softmax

import bpiree_dist as bp
from helpers.truth import penalty_value


def sample(loss, n=80, q=24, seed=0, tasks=None):
    """A has zeros and unequal columns. Times are tied, and classes are text."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, q)) * (rng.random((n, q)) < 0.7) * rng.uniform(0.7, 1.5, q)
    Z = A[:, :6] @ rng.normal(0, 0.6, (6, 3))
    if loss == "cox":
        return A, np.column_stack([np.ceil(8 * rng.exponential(np.exp(-Z[:, 0]))), rng.random(n) < 0.7])
    if loss == "multinomial":
        return A, np.array(["ash", "elm", "oak"])[(Z + rng.gumbel(size=Z.shape)).argmax(axis=1)]
    B = {
        "poisson": rng.poisson(np.exp(0.5 * Z + 0.5)) * 1.0,
        "logistic": (rng.logistic(size=Z.shape) < Z) * 1.0,
    }.get(loss, Z + rng.normal(1, 0.5, Z.shape))
    return A, B[:, :tasks] if tasks else B[:, 0]


def partial_likelihood(z, time, event, weights, efron=True):
    """−log of it and the gradient, by the book: one risk set at a time. The weights have mean 1."""
    value, gradient = -(weights * event) @ z, -weights * event
    for moment in np.unique(time[(event > 0) & (weights > 0)]):
        tied = (time == moment) & (event > 0) & (weights > 0)
        for rank in range(tied.sum()):
            at_risk = weights * ((time >= moment) - efron * tied * rank / tied.sum()) * np.exp(z)
            value += weights[tied].mean() * np.log(at_risk.sum())
            gradient = gradient + weights[tied].mean() * at_risk / at_risk.sum()
    return value, gradient


def loss_and_gradient(loss, Z, B, weights):
    """Z is (n, tasks)."""
    shares = weights / weights.sum()
    if loss == "cox":
        n = np.count_nonzero(weights)
        value, gradient = partial_likelihood(Z[:, 0], *B.T, n * shares)
        return value / n, gradient[:, None] / n
    if loss == "multinomial":
        members = B[:, None] == np.unique(B)
        return shares @ (logsumexp(Z, axis=1) - Z[members]), shares[:, None] * (softmax(Z, axis=1) - members)
    B = B.reshape(Z.shape)
    if loss == "poisson":
        return (shares @ (np.exp(Z) - B * Z)).sum(), shares[:, None] * (np.exp(Z) - B)
    if loss == "logistic":
        return (shares @ (np.logaddexp(0, Z) - B * Z)).sum(), shares[:, None] * (1 / (1 + np.exp(-Z)) - B)
    return (weights @ (Z - B) ** 2).sum() / 2, weights[:, None] * (Z - B)


def blocks_of(penalty, q, tasks):
    """The penalty on a norm, and each block's index into X and weight."""
    columns = [slice(None)] if isinstance(penalty, bp.Rows) else range(tasks)
    penalty, labels = penalty.penalty if isinstance(penalty, bp.Rows) else penalty, np.arange(q)
    if isinstance(penalty, bp.Groups):
        given, penalty = penalty.labels_or_size, penalty.penalty
        labels = labels // given if np.isscalar(given) else np.asarray(given)
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    return penalty, [((rows, column), np.sqrt(len(rows))) for rows in groups for column in columns]


def assert_stationary(A, B, result, penalty, loss="squared", **options):
    """F is as reported, it is level on the support, and no block at zero is pulled harder than it is held."""
    (n, q), lam = A.shape, result.lam
    weights, factor = options.get("sample_weight", np.ones(n)), options.get("penalty_factor", np.ones(q))
    scale = np.ones(q)
    if options.get("standardize"):
        scale = np.sqrt(np.average((A - np.average(A, 0, weights)) ** 2, 0, weights))
    X = result.x.reshape(q, -1)
    Z = A @ X + result.intercept + np.reshape(options.get("offset", np.zeros(n)), (n, -1))
    value, slopes = loss_and_gradient(loss, Z, B, weights)
    X, gradient = X * scale[:, None], A.T @ slopes / scale[:, None]
    slack = 1e-5 * np.abs(A.T @ loss_and_gradient(loss, 0 * Z, B, weights)[1]).max()
    if options.get("positive"):
        assert (X >= 0).all()
        gradient = np.where(X > 0, gradient, np.minimum(gradient, 0))
    inner, blocks = blocks_of(penalty, q, X.shape[1])
    for index, weight in blocks:
        size, weight = np.linalg.norm(X[index]), weight * factor[index[0][0]]
        value += weight * penalty_value(inner, size, lam)
        step = 1e-6 * size or 1e-9
        ends = penalty_value(inner, np.array([max(size - step, 0), size + step]), lam)
        hold = weight * np.diff(ends)[0] / (2 * step if size else step)
        if size:
            assert np.linalg.norm(gradient[index] + hold * X[index] / size) < slack
        else:
            assert np.linalg.norm(gradient[index]) < hold + slack
    np.testing.assert_allclose(result.objective, value, rtol=1e-9)
    assert (
        np.abs(slopes.sum(axis=0)).max() < slack if options.get("intercept") else not np.any(result.intercept)
    )
