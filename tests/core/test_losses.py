"""The core's losses against plain NumPy, and their derivatives against differences."""

import numpy as np
import pytest
from helpers.models import partial_likelihood
from helpers.objective import Datafit as Plain
from scipy.special import logsumexp

import bpiree_dist as bp
from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.losses.own import as_shipped

N = 30


class OwnPoisson(bp.Poisson):
    """The core calls a subclass through its adapter."""


LOSSES = {
    "squared": (bp.Squared(), 1.0),
    "logistic": (bp.Logistic(), 1.0),
    "poisson": (bp.Poisson(), 1.0),
    "own poisson": (OwnPoisson(), 1.0),
    "huber": (bp.Huber(0.7), 0.7),
    "cauchy": (bp.Cauchy(2.5), 2.5),
    "multinomial": (bp.Multinomial(), 1.0),
    "cox": (bp.Cox(), 1.0),
}


def drawn(name):
    """The core's loss, its twin in NumPy, and a (tasks, n) point. Some rows have no weight."""
    rng = np.random.default_rng(0)
    loss, scale = LOSSES[name]
    weights = rng.lognormal(0, 1, N) * (np.arange(N) % 7 > 0)
    B = {
        "logistic": rng.integers(0, 2, (N, 2)),
        "poisson": rng.poisson(2, (N, 2)),
        "multinomial": np.arange(N) % 3,
        "cox": np.c_[rng.integers(1, 6, N), rng.random(N) < 0.7],
    }.get(loss.name, rng.normal(0, 2, (N, 2)))
    plain = Plain(loss.name, B, weights, scale)
    responses = 2.0 * plain.B.T - 1 if name == "logistic" else 1.0 * plain.B.T
    z = rng.normal(0, 1.5, (1 if name == "cox" else len(responses), N))
    return Datafit(as_shipped(loss), responses, None, plain.weights).compiled(), plain, z


def at(loss, z, order=2):
    return [part[0] for part in loss.at(np.ascontiguousarray(z[None]), order)]


def differences(function, z, width=1e-5):
    steps = width * np.eye(z.size).reshape(-1, *z.shape)
    return np.array([np.ravel(function(z + step) - function(z - step)) for step in steps]) / (2 * width)


@pytest.mark.parametrize("name", LOSSES)
def test_the_value_and_the_gradient(name):
    loss, plain, z = drawn(name)
    value, gradient = plain(z.T)
    for order in range(3):
        assert at(loss, z, order)[0] == pytest.approx(value, rel=1e-13)
    for order in (1, 2):
        np.testing.assert_allclose(at(loss, z, order)[1], gradient.T, atol=1e-14)
    slopes = differences(lambda z: at(loss, z, 0)[0], z)
    np.testing.assert_allclose(at(loss, z)[1].ravel(), slopes.ravel(), atol=1e-7)


@pytest.mark.parametrize("name", LOSSES)
def test_the_hessian_is_the_diagonal_less_any_coupling(name):
    loss, plain, z = drawn(name)
    expected = differences(lambda z: plain(z.T)[1].T, z)
    hessian = np.diag(at(loss, z)[2].ravel())
    vectors = loss.coupling_at(z)
    if name == "cox":  # like risk sets are pooled, which may only add curvature
        hessian -= vectors.T @ vectors
        assert np.linalg.eigvalsh(hessian - expected).min() > -1e-9
        assert np.linalg.norm(hessian - expected) < 0.1 * np.linalg.norm(expected)
        return
    if name == "multinomial":
        hessian -= np.outer(vectors, vectors) * np.tile(np.eye(N), (3, 3))
    np.testing.assert_allclose(hessian, expected, atol=1e-8)


@pytest.mark.parametrize("name", LOSSES)
def test_a_row_without_weight_may_overflow(name):
    loss, plain, z = drawn(name)
    for found, expected in zip(at(loss, np.where(plain.weights > 0, z, 1e300)), at(loss, z), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4 if "own" in name else 1e-13)


@pytest.mark.parametrize("name", ["logistic", "multinomial"])
def test_margins_of_thousands_keep_their_digits(name):
    loss, plain, z = drawn(name)
    value, gradient, diagonal = at(loss, 2000 * z)
    assert value == pytest.approx(plain(2000 * z.T)[0], rel=1e-13)
    np.testing.assert_allclose(gradient, plain(2000 * z.T)[1].T, atol=1e-14)
    assert (diagonal >= 0).all() and np.isfinite(diagonal).all()
    right = 100 * (2.0 * plain.B.T - 1)
    tiny = 2 * np.exp(-100 if name == "logistic" else -200)
    assert at(loss, right)[0] == pytest.approx(tiny, rel=1e-12, abs=0)


def likelihood_in_logarithms(z, time, event, weights, efron):
    """As `partial_likelihood`, for a z of any spread."""
    value = -(weights * event) @ z
    expected = np.zeros(len(z))
    for moment in np.unique(time[weights * event > 0]):
        tied = (time == moment) & (weights * event > 0)
        for rank in range(tied.sum()):
            shares = weights * ((time >= moment) - efron * tied * rank / tied.sum())
            rows = shares > 0
            logs = z[rows] + np.log(shares[rows])
            value += weights[tied].mean() * logsumexp(logs)
            expected[rows] += weights[tied].mean() * np.exp(logs - logsumexp(logs))
    return value, expected - weights * event


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("times", [1, 6, 1000], ids="{} times".format)
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("spread", "trend"), [(1, 0), (3000, 0), (1, 5000), (1, -5000)])
def test_cox_with_ties_weights_and_any_spread(ties, times, weighted, spread, trend):
    rng = np.random.default_rng(times)
    time, event = rng.integers(times, size=N) * 1.0, (rng.random(N) < 0.7) * 1.0
    weights = rng.lognormal(0, 2, N) * (np.arange(N) % 7 > 0) if weighted else np.ones(N)
    n = np.count_nonzero(weights)
    weights *= n / weights.sum()
    z = rng.normal(0, spread, N) + trend * time / times
    loss = Datafit(bp.Cox(ties), np.array([time, event]), None, weights / n).compiled()
    value, gradient, diagonal = at(loss, z[None])
    book = likelihood_in_logarithms if np.ptp(z) > 100 else partial_likelihood
    expected_value, expected_gradient = book(z, time, event, weights, ties == "efron")
    assert n * value == pytest.approx(expected_value, abs=1e-13 * np.abs(z) @ weights)
    np.testing.assert_allclose(n * gradient[0], expected_gradient, atol=1e-10)
    np.testing.assert_allclose(n * diagonal[0], expected_gradient + weights * event, atol=1e-10)


def test_the_logistic_series_are_right_to_the_last_digits():
    sizes = np.r_[0.0, np.geomspace(1e-20, 700, 5001)]
    z = np.r_[sizes, -sizes]
    loss = bp.Logistic()
    np.testing.assert_allclose(loss.value(z, 1.0), np.logaddexp(0, -z), rtol=1e-15)
    np.testing.assert_allclose(loss.derivative(z, -1.0), 1 / (1 + np.exp(-z)), rtol=1e-15)
    np.testing.assert_allclose(loss.hessian(z, 1.0), 0.5 / (1 + np.cosh(z)), rtol=2e-15)
    extremes = np.array([np.nan, np.inf, -np.inf, 1e300, -1e300])
    np.testing.assert_array_equal(loss.value(extremes, 1.0), [np.nan, 0, np.inf, 0, 1e300])
