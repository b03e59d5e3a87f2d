"""A user's own loss or penalty runs under the default method, and agrees with its shipped twin."""

import numpy as np
import pytest
from distributed import Client
from helpers.front import LOOPBACK
from helpers.truth import assert_coordinatewise_minimum, loss_terms, regression

import bpiree_dist as bp

A, b, _ = regression(n=80, q=60, noise=1.0)
RESPONSES = {
    "squared": b,
    "huber": b,
    "logistic": np.sign(b - 1),
    "poisson": np.random.default_rng(0).poisson(np.exp(b / 4)),
}


def own_loss(name, **changes):
    """Made in a function, so that it must travel to workers by value, as a script's class does."""

    def terms(z, b):
        if name == "logistic":
            return np.logaddexp(0, -b * z), -b * (1 - np.tanh(b * z / 2)) / 2
        return (np.exp(z) - b * z, np.exp(z) - b) if name == "poisson" else loss_terms(name, z, b)

    members = {
        "convex": True,
        "averaged": name in ("logistic", "poisson"),
        "value": lambda self, z, b: terms(z, b)[0],
        "derivative": lambda self, z, b: terms(z, b)[1],
    }
    return type("Mine", (bp.Loss,), members | changes)()


def own_penalty(h, h_prime):
    return type("Mine", (bp.Penalty,), {"h": staticmethod(h), "h_prime": staticmethod(h_prime)})()


LINE = own_penalty(lambda u: u, np.ones_like)
LOG = own_penalty(lambda u: np.log1p(u / 0.1), lambda u: 1 / (u + 0.1))
ROOT = own_penalty(lambda u: (u + 0.01) ** 0.3, lambda u: 0.3 * (u + 0.01) ** -0.7)


@pytest.mark.parametrize("name", RESPONSES)
@pytest.mark.parametrize("intercept", [False, True])
def test_an_own_loss_equals_its_twin_along_a_path(name, intercept):
    options = {"penalty": bp.L1(), "n_lams": 5, "lam_min_ratio": 0.1, "intercept": intercept}
    options["sample_weight"] = np.arange(80) % 3
    own, twin = (bp.solve_path(A, RESPONSES[name], loss=loss, **options) for loss in (own_loss(name), name))
    np.testing.assert_allclose(own.lams, twin.lams, rtol=1e-6)
    np.testing.assert_allclose([fit.x for fit in own], [fit.x for fit in twin], atol=1e-5)


@pytest.mark.parametrize("name", RESPONSES)
@pytest.mark.parametrize(
    ("own", "twin"), [(LOG, bp.Log(0.1)), (ROOT, bp.Lp(0.3, eps=0.01))], ids=["log", "lp"]
)
def test_an_own_loss_and_h_end_at_a_minimum_of_their_twins(name, own, twin):
    options = {"intercept": True, "standardize": True}
    result = bp.solve(A, RESPONSES[name], loss=own_loss(name), penalty=own, lam_ratio=0.1, **options)
    assert result.x.any()
    assert_coordinatewise_minimum(A, RESPONSES[name], result, twin, loss=name, **options)


@pytest.mark.parametrize("name", ["huber", "squared"])
@pytest.mark.parametrize("effect", [1, 30, 1000])
def test_an_own_loss_beside_a_strong_covariate(name, effect):
    """Its least value is not known, so a large fall must not pass for an exact fit."""
    options = {"penalty": bp.L1(), "lam_ratio": 0.3, "covariates": A[:, :1]}
    response = b + effect * A[:, 0]
    own, twin = (bp.solve(A[:, 1:], response, loss=loss, **options) for loss in (own_loss(name), name))
    assert own.lam_max == pytest.approx(twin.lam_max, rel=1e-5)
    np.testing.assert_allclose(own.x, twin.x, atol=1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_an_own_h_serves_coefficients_of_any_size(unit):
    result = bp.solve(A * unit, b, penalty=LOG, lam_ratio=0.05)
    assert_coordinatewise_minimum(A * unit, b, result, bp.Log(0.1))


def test_an_own_h_of_rows():
    features, B, _ = regression(t=3)
    result = bp.solve(features, B, penalty=bp.Rows(LOG), lam_ratio=0.05)
    assert_coordinatewise_minimum(features, B, result, bp.Rows(bp.Log(0.1)))


def test_cross_validation_on_a_store_and_on_dask(tmp_path):
    store, counts = bp.convert(A, tmp_path / "A.zarr", block_columns=25), RESPONSES["poisson"]
    options = {"folds": 3, "n_lams": 4, "lam_min_ratio": 0.1, "intercept": True}
    twin = bp.cross_validate(A, counts, loss="poisson", penalty=bp.L1(), **options)
    with Client(n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **LOOPBACK) as client:
        for place in (None, client):
            own = bp.cross_validate(
                store, counts, loss=own_loss("poisson"), penalty=LINE, client=place, **options
            )
            np.testing.assert_allclose(own.losses, twin.losses, rtol=1e-5)
            np.testing.assert_allclose(own.best.x, twin.best.x, atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "options"),
    [(bp.SparseRegressor, {"alpha": 0.1}), (bp.SparseRegressorCV, {"cv": 3, "alphas": [9, 0.05, 0.002]})],
)
def test_estimators(kind, options):
    own = kind(loss=own_loss("huber"), penalty=LINE, **options).fit(A, b)
    twin = kind(loss="huber", penalty=bp.L1(), **options).fit(A, b)
    assert twin.coef_.any()
    np.testing.assert_allclose(own.predict(A), twin.predict(A), atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"derivative": lambda self, z, b: 2 * (z - b)}, "Mine.derivative is not the derivative"),
        ({"derivative": lambda self, z, b: b - z}, "Mine.derivative is not the derivative"),
        ({"derivative": lambda self, z, b: 2 * z - b}, "Mine.derivative is not the derivative"),  # right at 0
        ({"derivative": lambda self, z, b: np.where(z > 1, np.nan, z - b)}, "Mine.derivative.*(nan|NaN)"),
        ({"value": lambda self, z, b: np.where(z > 1, np.nan, (z - b) ** 2 / 2)}, "Mine.value.*(nan|NaN)"),
        ({"value": lambda self, z, b: ((z - b) ** 2).sum() / 2}, "Mine.value.*shape"),
        ({"hessian": lambda self, z, b: z * np.nan}, "Mine.hessian.*(nan|NaN)"),
        ({"hessian": lambda self, z, b: np.zeros(z.shape)}, "Mine.hessian is far below"),
    ],
)
def test_a_faulty_loss_is_named(changes, words):
    with pytest.raises(bp.InputError, match=words):
        bp.solve(A, b, loss=own_loss("squared", **changes), penalty=bp.L1(), lam_ratio=0.1)


@pytest.mark.parametrize("factor", [0.55, 30.0])
def test_a_rough_hessian_never_changes_the_answer(factor):
    loss = own_loss("squared", hessian=lambda self, z, b: np.full(z.shape, factor))
    result = bp.solve(A, b, loss=loss, penalty=bp.L1(), lam_ratio=0.1)
    np.testing.assert_allclose(result.x, bp.solve(A, b, penalty=bp.L1(), lam_ratio=0.1).x, atol=1e-5)


@pytest.mark.parametrize(
    ("h", "h_prime", "words"),
    [
        (np.log1p, lambda u: 2 / (1 + u), "not the derivative of Mine.h"),
        (np.log1p, np.ones_like, "not the derivative of Mine.h"),
        (lambda u: np.where(u > 0.5, np.nan, u), np.ones_like, "Mine.h returned (nan|NaN)"),
        (np.log1p, lambda u: u * np.nan, "Mine.h_prime returned (nan|NaN)"),
        (np.negative, lambda u: -np.ones_like(u), "increasing"),
        (np.square, lambda u: 2 * u, "concave"),
    ],
)
def test_a_faulty_h_is_named(h, h_prime, words):
    with pytest.raises(bp.InputError, match=words):
        bp.solve(A, b, penalty=own_penalty(h, h_prime), lam_ratio=0.1)
