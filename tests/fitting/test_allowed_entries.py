"""`allowed`, `exclude` and an infinite `penalty_factor`, against fits on the columns that are left."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.linear_model import ElasticNet

import bpiree_dist as bp


def clicks(n=300, q=40, density=0.1):
    rng = np.random.default_rng(0)
    tastes = rng.random((n, 4)) < 0.3
    return 1.0 * (rng.random((n, q)) < density * (0.3 + 3 * tastes[:, np.arange(q) % 4]))


def windows(n=60, q=6000, tasks=4, width=30):
    rng = np.random.default_rng(1)
    A = rng.binomial(2, 0.3, (n, q)).astype(np.int8)
    allowed = np.zeros((q, tasks), bool)
    for task in range(tasks):
        allowed[20 * task : 20 * task + width, task] = True
    # The strongest signal lies in a column that no task may use.
    return A, 2.5 * A[:, [5, 25, 45, 65]] + 3.0 * A[:, [-1]] + rng.standard_normal((n, tasks)), allowed


def elastic_net_on_the_others(A, lam, l2, intercept=False, weights=None):
    total = len(A) if weights is None else weights.sum()
    model = ElasticNet((lam + l2) / total, l1_ratio=lam / (lam + l2), positive=True, tol=1e-12, max_iter=9999)
    X = np.zeros((A.shape[1],) * 2)
    for task in range(len(X)):
        others = np.arange(len(X)) != task
        X[others, task] = (
            model.set_params(fit_intercept=intercept).fit(A[:, others], A[:, task], weights).coef_
        )
    return X


@pytest.mark.parametrize("storage", ["dense", "scanned", "sparse", "store", "few Gram rows"])
def test_a_recommender_is_scikit_learns_loop_over_columns(storage, tmp_path):
    A = clicks()
    weights = np.random.default_rng(0).integers(0, 3, len(A))
    given = A if storage in ("dense", "scanned") else sp.csc_array(A.astype(np.float32))
    if storage == "store":
        given = bp.convert(given, tmp_path / "A", block_columns=16)
    options = {"exclude": "self", "positive": True, "l2": 5, "penalty": bp.L1(), "lam": 0.5}
    if storage == "scanned":
        options["method"] = bp.WorkingSet(pool_size=4)
    if storage == "few Gram rows":  # each thread holds fewer than some supports have
        options |= {"memory": "400kB", "threads": 64}
    for more in ({}, {"intercept": True, "sample_weight": weights}):
        result = bp.solve(given, given, **options, **more)
        expected = elastic_net_on_the_others(A, 0.5, 5, *more.values())
        np.testing.assert_allclose(result.x, expected, atol=1e-6)
        assert not result.x.diagonal().any() and result.converged


@pytest.mark.parametrize("penalty", [bp.L1(), bp.Lp(0.5)], ids=repr)
def test_sparse_tasks_lose_no_digits_to_a_column_with_a_large_mean(penalty):
    A = clicks()
    A[:, 3] += 1e8
    options = {"exclude": "self", "intercept": True, "standardize": True, "penalty": penalty, "lam": 6}
    sparse = sp.csc_array(A)
    result = bp.solve(sparse, sparse, **options)
    A[:, 3] -= 1e8
    expected = bp.solve(A, A, **options)
    assert expected.x[3].any() and expected.x[:, 3].any()
    np.testing.assert_allclose(result.x, expected.x, atol=1e-6)
    assert result.lam_max == pytest.approx(expected.lam_max)


def test_a_sparse_recommender_is_cross_validated_as_a_dense_one():
    A = clicks(q=12)
    options = {"exclude": "self", "l2": 1, "penalty": bp.L1(), "lams": [20, 8, 3, 1, 0], "folds": 2}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        dense, sparse = (bp.cross_validate(M, M, per_task=True, **options) for M in (A, sp.csc_array(A)))
    np.testing.assert_allclose(sparse.losses, dense.losses, rtol=1e-7)


def test_tasks_find_their_own_columns_by_name():
    A = pd.DataFrame(clicks(q=8), columns=list("abcdefgh"))
    options = {"exclude": "self", "penalty": bp.L1()}
    everyone = bp.solve(A, A, lam=1, **options).x
    np.testing.assert_allclose(bp.solve(A, A[["f", "b"]], lam=1, **options).x, everyone[:, [5, 1]], atol=1e-7)
    model = bp.SparseRegressor(alpha=1 / len(A), fit_intercept=False, **options).fit(A, A.iloc[:, ::-1])
    np.testing.assert_allclose(model.coef_.T, everyone[:, ::-1], atol=1e-7)
    with pytest.raises(bp.InputError, match=r"none of B's .* is among A's"):
        bp.solve(A, A.add_prefix("other "), lam=1, **options)
    with pytest.raises(bp.InputError, match="A has 8 columns and B 2"):
        bp.solve(A, A.to_numpy()[:, :2], lam=1, **options)


def test_a_labelled_mask_pairs_by_both_its_names():
    A = pd.DataFrame(clicks(q=8), columns=list("abcdefgh"))
    mask = pd.DataFrame(np.tri(8, k=-1, dtype=bool), A.columns, A.columns)
    expected = bp.solve(A, A, allowed=mask.to_numpy(), penalty=bp.L1(), lam=1).x
    assert np.array_equal(bp.solve(A, A, allowed=mask.iloc[::-1, ::-1], penalty=bp.L1(), lam=1).x, expected)
    assert expected.any() and not np.triu(expected).any()


def test_fitting_a_by_itself_warns_unless_its_own_columns_are_barred():
    A = clicks(q=8)
    with pytest.warns(UserWarning, match='exclude="self"'):
        bp.solve(A, A.copy(), penalty=bp.L1(), lam=1)
    with warnings.catch_warnings(action="error"):
        bp.solve(A, A, exclude="self", penalty=bp.L1(), lam=1)
        bp.solve(A, A, allowed=~np.eye(8, dtype=bool), penalty=bp.L1(), lam=1)
        bp.solve(A, A, penalty=bp.Rows(bp.L1()), lam=1)


@pytest.mark.parametrize("penalty", [bp.L1(), bp.Lp(0.5)], ids=repr)
def test_each_gene_is_fitted_on_its_own_variants_and_only_those_are_read(penalty, tmp_path):
    A, B, allowed = windows()
    store = bp.convert(A, tmp_path / "A", block_columns=500)
    options = {"penalty": penalty, "intercept": True, "lams": np.geomspace(60, 6, 8), "folds": 2}
    cv = bp.cross_validate(store, B, allowed=sp.csr_array(allowed), per_task=True, **options)
    assert 0 < cv.passes < 0.3
    for task, own in enumerate(allowed.T):
        alone = bp.cross_validate(A[:, own], B[:, task], **options)
        np.testing.assert_allclose(cv.losses[:, :, task], alone.losses[:, :, 0], rtol=1e-6)
        np.testing.assert_allclose(cv.best.x[own, task], alone.best.x, atol=1e-6)
    assert cv.best.x.any() and not cv.best.x[~allowed].any()


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("pool_size", [None, 8])
def test_lam_max_is_that_of_the_allowed_entries(loss, pool_size):
    A, B, allowed = windows()
    B = B.mean() < B if loss == "logistic" else B
    options = {"loss": loss, "penalty": bp.Lp(0.5), "intercept": True, "lam_ratio": 1}
    result = bp.solve(A, B, allowed=allowed, method=bp.WorkingSet(pool_size=pool_size), **options)
    each = [bp.solve(A[:, own], b, **options).lam_max for own, b in zip(allowed.T, B.T, strict=True)]
    assert result.lam_max == pytest.approx(max(each), rel=1e-3) and not result.nonzeros


def test_a_task_with_nothing_allowed_keeps_its_intercept():
    A, B, allowed = windows()
    allowed[:, 1] = False
    result = bp.solve(A, B, allowed=allowed, intercept=True, penalty=bp.L1(), lam=3)
    assert not result.x[:, 1].any() and result.intercept[1] == pytest.approx(B[:, 1].mean())


def test_an_infinite_factor_is_a_column_left_out():
    A, B, _ = windows(q=100)
    factor = np.r_[0.0, np.ones(98), np.inf]
    options = {"penalty": bp.L1(), "lam_ratio": 0.3}
    result = bp.solve(A, B, penalty_factor=factor, **options)
    expected = bp.solve(A[:, :-1], B, penalty_factor=factor[:-1], **options)
    np.testing.assert_allclose(result.x, np.vstack([expected.x, np.zeros(4)]), atol=1e-7)
    assert result.objective == pytest.approx(expected.objective)
