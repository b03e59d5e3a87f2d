import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers.front import LOOPBACK, regression
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.linear_model import Lasso, LassoCV, LogisticRegression, MultiTaskLasso
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import bpiree_dist as bp

A, b = regression()
WEIGHTS = np.random.default_rng(0).uniform(0.2, 3, 40)
EXACT = {"tol": 1e-12, "max_iter": 100_000}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "model",
    [
        bp.SparseRegressor(),
        bp.SparseClassifier(),
        bp.SparseRegressor(bp.L1(), loss="poisson"),
        bp.SparseClassifier(bp.L1(), loss="multinomial"),
        bp.SparseRegressorCV(n_alphas=5),
        bp.SparseClassifierCV(bp.L1(), n_alphas=5),
    ],
    ids=repr,
)
def test_scikit_learns_own_checks(model):
    checks = check_estimator(model, on_fail=None)
    assert not {check["check_name"]: check["exception"] for check in checks if check["status"] == "failed"}


@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix])
def test_alpha_and_weights_mean_what_they_mean_to_lasso(form):
    B = np.column_stack([b + 5, A[:, 0] - b])
    for y in (B[:, 0], B):
        ours = bp.SparseRegressor(bp.L1(), 0.05).fit(form(A), y, WEIGHTS)
        theirs = Lasso(0.05, **EXACT).fit(A, y, WEIGHTS)
        np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5, strict=True)
        np.testing.assert_allclose(ours.predict(form(A)), theirs.predict(A), atol=1e-5, strict=True)
    shared = bp.SparseRegressor(bp.Rows(bp.L1()), 0.1).fit(form(A), B)
    np.testing.assert_allclose(shared.coef_, MultiTaskLasso(0.1, **EXACT).fit(A, B).coef_, atol=1e-4)


def test_mcp_bends_on_the_scale_of_the_mean_loss():
    tall, y = regression(n=400, q=10)
    # With these, two coefficients lie where MCP bends, and the problem is convex.
    found = bp.SparseRegressor(bp.MCP(3), 0.8).fit(tall, y).coef_
    centred, magnitude = tall - tall.mean(axis=0), np.abs(found[found != 0])
    slope = centred.T @ (y - centred @ found) / 400
    assert (magnitude < 2.4).sum() == 2
    np.testing.assert_allclose(np.abs(slope[found != 0]), np.maximum(0.8 - magnitude / 3, 0), atol=1e-5)


def test_cross_validation_agrees_with_lasso_cv():
    alphas, groups = np.geomspace(1, 0.01, 8), np.arange(40) % 8
    ours = bp.SparseRegressorCV(bp.L1(), alphas=alphas, cv=GroupKFold(4)).fit(A, b, groups=groups)
    theirs = LassoCV(alphas=alphas, cv=list(GroupKFold(4).split(A, b, groups)), **EXACT).fit(A, b)
    np.testing.assert_allclose(2 * ours.loss_path_, theirs.mse_path_, rtol=1e-3)
    assert ours.alpha_ == pytest.approx(theirs.alpha_)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)


def test_each_class_is_fitted_against_the_rest():
    X, codes = load_iris(return_X_y=True)
    X, y = StandardScaler().fit_transform(X), np.array(["c", "a", "b"])[codes]
    ours = bp.SparseClassifier(bp.L1(), 0.02).fit(X, y)
    assert ours.classes_.tolist() == ["a", "b", "c"] and ours.score(X, y) > 0.85
    assert set(ours.result_.table().task) == {"a", "b", "c"}
    chances = 1 / (1 + np.exp(-X @ ours.coef_.T - ours.intercept_))
    np.testing.assert_allclose(ours.predict_proba(X), chances / chances.sum(axis=1, keepdims=True))
    errors = (y[:, None] == ours.classes_) - chances
    slopes, used = errors.T @ X / 150, ours.coef_ != 0
    np.testing.assert_allclose(slopes[used], 0.02 * np.sign(ours.coef_[used]), atol=1e-5)
    assert np.abs(slopes).max() < 0.02 + 1e-5 and np.abs(errors.mean(axis=0)).max() < 1e-5


def test_balanced_classes_agree_with_logistic_regression():
    X, y = A[:, :3], b > 2
    ours = bp.SparseClassifier(bp.L1(), penalty_factor=np.zeros(3), class_weight="balanced").fit(X, y)
    theirs = LogisticRegression(C=1e12, class_weight="balanced", **EXACT).fit(X, y)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-4)


def test_a_grid_search_reaches_into_the_penalty():
    pipeline = make_pipeline(StandardScaler(), bp.SparseRegressor(bp.Lp(0.9)))
    grid = {"sparseregressor__alpha": [0.02, 50], "sparseregressor__penalty__p": [0.3, 0.6]}
    search = GridSearchCV(pipeline, grid, cv=3).fit(A, b)
    best = search.best_estimator_[-1]
    assert np.flatnonzero(best.coef_).tolist() == [1, 4, 7] and best.penalty.p in (0.3, 0.6)
    assert pipeline[-1].penalty == bp.Lp(0.9)
    rows = bp.SparseRegressor(bp.Rows(bp.Lp(0.5))).set_params(penalty__penalty__p=0.2)
    assert rows.get_params()["penalty__penalty__p"] == 0.2
    with pytest.raises(ValueError, match="no parameter 'gamma'"):
        best.set_params(penalty__gamma=3)


@pytest.mark.parametrize(
    ("model", "y"), [(bp.SparseRegressorCV(n_alphas=8), b), (bp.SparseClassifier(), np.digitize(b, [-1, 1]))]
)
def test_a_store_as_x(model, y, tmp_path):
    frame = pd.DataFrame(A).add_prefix("g")
    store, wanted = bp.convert(frame, tmp_path / "A.zarr", block_columns=10), clone(model).fit(frame, y)
    for X in (store, tmp_path / "A.zarr"):
        fitted = clone(model).fit(X, y)
        assert fitted.feature_names_in_.tolist() == list(frame) and fitted.n_features_in_ == 25
        np.testing.assert_allclose(fitted.coef_, wanted.coef_, atol=1e-6)
        assert fitted.score(X, y) == pytest.approx(wanted.score(frame, y))
    assert "g1" in set(wanted.result_.table().feature)


def test_clones_share_a_client():
    from distributed import Client

    with Client(n_workers=0, set_as_default=False, **LOOPBACK) as client:
        assert clone(bp.SparseRegressor(client=client)).client is client


def test_a_warm_start_begins_at_the_last_fit():
    model = bp.SparseRegressor(bp.L1(), 0.05, method=bp.BPIREe(), warm_start=True)
    assert model.fit(A, b).n_iter_ > 3 * model.fit(A, b).n_iter_


def test_the_time_and_the_event_are_found_by_name():
    times, events = np.exp(-b), np.arange(40) % 4 > 0
    table = pd.DataFrame({"event": events, "time": times})
    found, wanted = (bp.SparseCox(bp.L1(), 0.1).fit(A, y) for y in (table, np.c_[times, events]))
    np.testing.assert_allclose(found.coef_, wanted.coef_)
    assert found.score(A, table) == wanted.score(A, np.c_[times, events])


def test_categories_and_masks_are_not_taken_for_numbers():
    frame = pd.DataFrame(A).add_prefix("g").assign(site=pd.Categorical(10 + np.arange(40) % 3))
    with pytest.raises(bp.InputError, match="site"):
        bp.SparseRegressor().fit(frame, b)
    for given in ((A, np.ma.masked_less(b, 0)), (A, b, np.ma.masked_less(WEIGHTS, 1))):
        with pytest.raises(bp.InputError, match="masked"):
            bp.SparseRegressor().fit(*given)
    with pytest.raises(bp.InputError, match=r"mask|missing"):
        bp.SparseRegressor().fit(np.ma.masked_less(A, -2), b)
