"""Paths and cross-validation."""

import numpy as np
import pytest
from helpers.truth import PENALTIES, assert_coordinatewise_minimum, penalty_value, regression
from sklearn.linear_model import LassoCV, lasso_path
from sklearn.model_selection import KFold

import bpiree_dist as bp

A, b, truth = regression(n=80, q=600, rho=0.5, noise=1.0)


@pytest.mark.parametrize("penalty", PENALTIES, ids=repr)
def test_every_point_is_a_minimum(penalty):
    options = {"intercept": True, "standardize": True}
    path = bp.solve_path(A, b, penalty=penalty, n_lams=15, lam_min_ratio=0.03, **options)
    assert len(path) == 15 and not path[0].x.any() and path[1].x.any()
    for result in path:
        assert_coordinatewise_minimum(A, b, result, penalty, **options)


def test_a_long_lasso_path_matches_scikit_learn_in_few_scans():
    path = bp.solve_path(A, b, penalty=bp.L1(), n_lams=300, lam_min_ratio=0.02)
    _, expected, _ = lasso_path(A, b, alphas=path.lams / 80, tol=1e-13, max_iter=100_000)
    np.testing.assert_allclose(np.array([result.x for result in path]), expected.T, atol=1e-6)
    assert path[0].sweeps <= 12


def test_given_lams_are_sorted_and_all_solved():
    path = bp.solve_path(A, b, penalty=bp.L1(), lams=[1e-3, 1e6, 5.0, 5.0, 1e7])
    assert path.lams.tolist() == [1e7, 1e6, 5.0, 5.0, 1e-3] and path.early_stop is None
    assert path[2].objective == pytest.approx(bp.solve(A, b, penalty=bp.L1(), lam=5.0).objective, rel=1e-10)


@pytest.mark.parametrize("memory", [None, "2MB"])
def test_a_path_ends_at_the_limit_on_nonzeros(memory):
    A, B, _ = regression(n=80, q=200, t=9, noise=1.0)
    whole = bp.solve_path(A, B, penalty=bp.L1(), n_lams=40)
    short = bp.solve_path(A, B, penalty=bp.L1(), n_lams=40, max_nonzeros=10, memory=memory, threads=1)
    assert len(short) == next(k for k, result in enumerate(whole) if (result.x != 0).sum(0).max() > 10)
    assert "max_nonzeros" in short.early_stop
    np.testing.assert_allclose(short[-1].x, whole[len(short) - 1].x, atol=1e-7)


def test_a_path_ends_when_the_fit_saturates():
    path = bp.solve_path(A, A @ truth, penalty=bp.L1())
    left = [((A @ (result.x - truth)) ** 2).sum() / ((A @ truth) ** 2).sum() for result in path]
    assert left[-1] <= 1e-3 < left[-2] and "99.9%" in path.early_stop


def test_a_stopped_path_keeps_its_finished_points():
    with pytest.warns(bp.ConvergenceWarning):
        path = bp.solve_path(A, b, penalty=bp.L1(), max_sweeps=3, method=bp.WorkingSet(pool_size=4))
    assert len(path) > 2 and [result.converged for result in path] == [True] * (len(path) - 1) + [False]


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("positive", [False, True])
def test_rows_path_is_a_minimum_row_by_row(loss, positive):
    rng = np.random.default_rng(0)
    B = A[:, :5] @ rng.normal(size=(5, 3)) + rng.normal(size=(80, 3))
    B, penalty = np.sign(B) if loss == "logistic" else B, bp.Lp(0.5)
    options = {"loss": loss, "positive": positive, "n_lams": 5, "lam_min_ratio": 0.1}
    path = bp.solve_path(A, B, penalty=bp.Rows(penalty), **options)
    assert not path[0].x.any() and path[1].x.any()
    for result in path:
        Z, X = A @ result.x, result.x
        slope, bound = (Z - B, 1.0) if loss == "squared" else (-B / (1 + np.exp(B * Z)) / 80, 0.25 / 80)
        gradient, curvature = A.T @ slope, bound * (A**2).sum(0)[:, None]
        wish = np.maximum(X - gradient / curvature, 0) if positive else X - gradient / curvature
        for share in np.linspace(0, 1, 101):
            step = share * wish - X
            charge = penalty_value(penalty, np.linalg.norm([share * wish, X], axis=2), result.lam)
            assert ((step * (gradient + curvature * step / 2)).sum(1) + charge[0] - charge[1]).min() > -1e-9


def test_cross_validation_matches_scikit_learn():
    cv = bp.cross_validate(
        A, b + 3, penalty=bp.L1(), folds=KFold(3), n_lams=20, lam_min_ratio=0.03, intercept=True
    )
    peer = LassoCV(alphas=cv.lams / 80, cv=KFold(3), tol=1e-12, max_iter=100_000).fit(A, b + 3)
    np.testing.assert_allclose(2 * cv.losses[:, :, 0], peer.mse_path_, rtol=1e-6)
    np.testing.assert_allclose(cv.best.x, peer.coef_, atol=1e-6)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("penalty", [bp.L1(), bp.Lp(0.5), bp.Rows(bp.L1())], ids=repr)
def test_a_fold_equals_a_fit_on_its_rows_alone(penalty, loss):
    A, B, _ = regression(n=90, q=100, t=2, noise=1.0)
    A[60:] = 3 * A[60:] + 2  # centring or scaling by all rows would show
    B, train, test = np.sign(B) if loss == "logistic" else B, np.arange(60), np.arange(60, 90)
    options = {"penalty": penalty, "loss": loss, "intercept": True, "standardize": True}
    cv = bp.cross_validate(A, B, folds=[(train, test)], n_lams=6, lam_min_ratio=0.2, **options)
    alone = bp.solve_path(A[train], B[train], lams=cv.lams * (60 / 90 if loss == "squared" else 1), **options)
    Z = np.array([A[test] @ result.x + result.intercept for result in alone])
    expected = (Z - B[test]) ** 2 / 2 if loss == "squared" else np.logaddexp(0, -B[test] * Z)
    np.testing.assert_allclose(cv.losses[:, 0], expected.mean(axis=1), rtol=1e-6)


def test_the_rules_shared_and_per_task():
    B = np.c_[b, 0.2 * A[:, :3].sum(axis=1)]
    options = {"penalty": bp.L1(), "n_lams": 25, "intercept": True}
    least, sparing = (bp.cross_validate(A, B, rule=rule, **options) for rule in ("min", "1se"))
    assert least.best_index == least.mean_loss.argmin()
    by_fold = least.losses.mean(axis=2)[least.best_index]
    within = least.mean_loss <= by_fold.mean() + by_fold.std(ddof=1) / np.sqrt(5)
    assert sparing.best_index == np.flatnonzero(within)[0] < least.best_index
    own = bp.cross_validate(A, B, per_task=True, **options)
    assert own.best.lam[0] > own.best.lam[1]
    alone = [bp.solve(A, B[:, k], penalty=bp.L1(), lam=own.best.lam[k], intercept=True) for k in (0, 1)]
    np.testing.assert_allclose(own.best.predict(A), np.array([fit.predict(A) for fit in alone]).T, atol=1e-6)
    assert own.best.objective == pytest.approx(sum(fit.objective for fit in alone))


def test_rare_classes_are_stratified():
    labels = np.arange(80) < 5
    cv = bp.cross_validate(A, labels, loss="logistic", penalty=bp.L1(), lams=[10.0], intercept=True)
    np.testing.assert_allclose(cv.losses, -np.log(1 / 16) / 16 - np.log(15 / 16) * 15 / 16)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"folds": 1}, "folds must"),
        ({"folds": 81}, "more than the number of rows"),
        ({"folds": "5"}, "folds must"),
        ({"folds": [([0, 1], [80])]}, "test rows of fold 1"),
        ({"folds": KFold(2), "loss": "logistic", "B": np.arange(80) < 40}, "only one class"),
        ({"groups": [1, 2]}, "groups must"),
        ({"rule": "best"}, "rule must"),
        ({"lams": [1.0, -1.0]}, "lams must"),
        ({"lams": [1.0], "n_lams": 3}, "not both"),
        ({"method": bp.BPIREe()}, "default method"),
        ({"penalty": bp.Rows(bp.L1()), "per_task": True}, "per_task"),
    ],
)
def test_bad_options_are_named(changes, words):
    with pytest.raises(bp.InputError, match=words):
        bp.cross_validate(**{"A": A, "B": b, "penalty": bp.L1(), **changes})


def test_a_path_goes_down_to_the_lam_min_ratio_that_was_given():
    path = bp.solve_path(A, A @ truth, penalty=bp.L1(), n_lams=20, lam_min_ratio=1e-6)
    assert path.early_stop is None
    np.testing.assert_allclose(path.lams / path[0].lam_max, np.geomspace(1, 1e-6, 20))
    np.testing.assert_allclose(path[-1].x, truth, atol=1e-4)
    with pytest.warns(bp.ConvergenceWarning, match="separable"):
        path = bp.solve_path(A, A[:, 0] > 0, loss="logistic", penalty=bp.MCP(3), n_lams=5, lam_min_ratio=0.01)
    assert len(path) == 5
