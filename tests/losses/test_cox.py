import numpy as np
import pytest
from helpers.models import assert_stationary, partial_likelihood, sample

import bpiree_dist as bp

A, B = sample("cox")
COX = {"loss": "cox", "penalty": bp.L1()}


@pytest.fixture(scope="module")
def lung():
    """The veterans' lung cancer trial, whose times have ties."""
    datasets = pytest.importorskip("sksurv.datasets")
    frame, y = datasets.load_veterans_lung_cancer()
    X = np.column_stack([frame.select_dtypes("number"), frame["Celltype"] == "squamous"]).astype(float)
    return (X - X.mean(axis=0)) / X.std(axis=0), y


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_without_a_penalty_it_is_scikit_survivals_model(lung, ties):
    from sksurv.linear_model import CoxPHSurvivalAnalysis

    X, y = lung
    theirs = CoxPHSurvivalAnalysis(ties=ties, tol=1e-14).fit(X, y)
    ours = bp.solve(X, y, loss=bp.Cox(ties), penalty=bp.L1(), lam=1e-12)
    np.testing.assert_allclose(ours.x, theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-5)


def test_the_lasso_path_is_coxnets(lung):
    from sksurv.linear_model import CoxnetSurvivalAnalysis

    (X, y), lams = lung, [0.2, 0.05, 0.01]
    theirs = CoxnetSurvivalAnalysis(l1_ratio=1.0, alphas=lams, tol=1e-14).fit(X, y)
    path = bp.solve_path(X, y, loss=bp.Cox("breslow"), penalty=bp.L1(), lams=lams)
    np.testing.assert_allclose([point.x for point in path], theirs.coef_.T, atol=1e-4)


def test_the_estimator_follows_scikit_survival(lung):
    from sksurv.linear_model import CoxPHSurvivalAnalysis

    X, y = lung
    ours = bp.SparseCox(bp.L1(), 1e-12, ties="breslow").fit(X, y)
    theirs = CoxPHSurvivalAnalysis(tol=1e-14).fit(X, y)
    assert ours.score(X, y) == pytest.approx(theirs.score(X, y))
    np.testing.assert_array_equal(ours.unique_times_, theirs.unique_times_)
    for method in ("predict_survival_function", "predict_cumulative_hazard_function"):
        curves = [getattr(model, method)(X[:5], return_array=True) for model in (ours, theirs)]
        np.testing.assert_allclose(*curves, atol=1e-5)
        steps = [getattr(model, method)(X[:1])[0](100.0) for model in (ours, theirs)]
        assert steps[0] == pytest.approx(steps[1], abs=1e-5)
    chosen = bp.SparseCoxCV(bp.L1(), n_alphas=8, cv=3).fit(X, y)
    assert chosen.score(X, y) > 0.7 and chosen.alpha_ in chosen.alphas_


def test_breslows_objective_is_the_one_written_out():
    result = bp.solve(A, B, loss=bp.Cox("breslow"), penalty=bp.L1(), lam=0.03)
    value = partial_likelihood(A @ result.x, *B.T, np.ones(len(A)), efron=False)[0] / len(A)
    assert result.objective == pytest.approx(value + 0.03 * np.abs(result.x).sum())


def test_a_shift_of_a_column_or_the_offset_changes_nothing():
    plain = bp.solve(A, B, lam=0.03, **COX)
    assert_stationary(A, B, plain, bp.L1(), "cox")
    shifted = bp.solve(A + 1000, B, lam=0.03, offset=np.full(len(A), 900.0), **COX)
    np.testing.assert_allclose(shifted.x, plain.x, atol=1e-6)


def test_survival_curves_survive_a_file(tmp_path):
    result = bp.solve(A, B, lam=0.03, out=tmp_path / "fit", **COX)
    curves = bp.load_result(tmp_path / "fit").predict_survival(A, [0, 2, 5, 1e9])
    np.testing.assert_array_equal(curves, result.predict_survival(A, [0, 2, 5, 1e9]))
    assert (curves[:, 0] == 1).all() and (np.diff(curves) < 0).all()
    assert (np.diff(curves[result.predict(A).argsort(), 2]) <= 0).all()


def test_folds_share_out_a_few_events():
    rare = np.column_stack([B[:, 0], np.arange(len(B)) < 5])
    cv = bp.cross_validate(A, rare, lams=[10.0], folds=5, **COX)
    assert (cv.losses > 0).all() and np.isfinite(cv.losses).all()


@pytest.mark.parametrize(
    ("given", "options", "words"),
    [
        (B * [1, 0], {}, "no events"),
        (B * [-1, 1], {}, "times of 0 or more, but B holds .* at row 0"),
        (B * [1, 2], {}, "events coded 1"),
        (B[:, 0], {}, "time"),
        (B, {"intercept": True}, "no intercept"),
    ],
)
def test_bad_input_is_named(given, options, words):
    with pytest.raises(bp.InputError, match=words):
        bp.solve(A, given, lam=0.1, **COX, **options)
