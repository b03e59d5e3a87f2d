"""Times that differ by rounding are tied, by the rule of R's `aeqSurv`."""

import numpy as np
import pytest

import bpiree_dist as bp

N = 200
RNG = np.random.default_rng(0)
A = RNG.standard_normal((N, 8))
TIMES = np.ceil(5 * RNG.exponential(np.exp(A[:, 1] - A[:, 0]))) / 10
EVENTS = RNG.random(N) < 0.7
ENTRY = RNG.integers(400, 700, N) / 10
EXACT, ROUNDED = np.c_[TIMES, EVENTS], np.c_[(ENTRY + TIMES) - ENTRY, EVENTS]


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("unit", [1.0, 1e12])
def test_fits_baselines_and_scores_are_those_of_the_exact_times(ties, unit, caplog):
    assert len(np.unique(ROUNDED[:, 0])) > len(np.unique(TIMES))
    options = {"loss": bp.Cox(ties), "penalty": bp.L1(), "lams": [0.1, 0.02, 1e-5], "score": "concordance"}
    found, wanted = (bp.cross_validate(A, B * [unit, 1], folds=3, **options) for B in (ROUNDED, EXACT))
    np.testing.assert_allclose(found.best.x, wanted.best.x)
    np.testing.assert_allclose(found.losses, wanted.losses)
    np.testing.assert_allclose(found.scores, wanted.scores)
    np.testing.assert_allclose(found.best.baseline.tolist(), wanted.best.baseline.tolist())
    assert not caplog.text


def test_an_estimator_ties_them_too():
    found, wanted = (bp.SparseCox(bp.L1()).fit(A, B) for B in (ROUNDED, EXACT))
    assert found.score(A, ROUNDED) == wanted.score(A, EXACT)
    np.testing.assert_allclose(found.unique_times_, np.unique(TIMES))
    curves = (model.predict_survival_function(A[:1])[0] for model in (found, wanted))
    np.testing.assert_allclose(*(curve(np.unique(TIMES)) for curve in curves))


@pytest.mark.parametrize(
    ("times", "distinct"),
    [
        (
            [0.001, 0.001 + 1e-8, 0.001 + 2e-8, 0.002],
            [0.001, 0.002],
        ),  # a chain, within the absolute tolerance
        ([0.001, 0.001 + 2e-8, 0.002, 0.003], [0.001, 0.001 + 2e-8, 0.002, 0.003]),
        ([1000, 1000 + 1e-5, 1000 + 1e-4, 2000], [1000, 1000 + 1e-4, 2000]),  # relative to the mean
    ],
)
def test_the_tolerance(times, distinct):
    fit = bp.solve(A[:4], np.c_[times, np.ones(4)], loss="cox", penalty=bp.L1(), lam=10)
    assert fit.baseline["time"].tolist() == distinct


def test_times_in_a_tiny_unit_are_not_tied_in_silence(caplog):
    bp.solve(A, EXACT * [1e-9, 1], loss="cox", penalty=bp.L1(), lam=0.1)
    assert "give their ranks" in caplog.text


@pytest.mark.parametrize(("ties", "is_same"), [("breslow", True), ("efron", False)])
def test_whole_weights_are_repeated_rows_under_breslows_rule_alone(ties, is_same):
    weights = 1 + np.arange(N) % 3
    options = {"loss": bp.Cox(ties), "penalty": bp.L1(), "lam": 0.02}
    weighted = bp.solve(A, EXACT, sample_weight=weights, **options)
    repeated = bp.solve(A.repeat(weights, axis=0), EXACT.repeat(weights, axis=0), **options)
    assert np.allclose(weighted.x, repeated.x, atol=1e-6) == is_same
