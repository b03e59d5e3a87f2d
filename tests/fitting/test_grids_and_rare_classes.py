"""A path covers the values of λ that matter, and folds cope with rare classes or name them."""

import numpy as np
import pytest
from sklearn.model_selection import KFold, StratifiedKFold

import bpiree_dist as bp
from bpiree_dist.fitting.folds import shuffled_folds

RNG = np.random.default_rng(0)
A = RNG.standard_normal((300, 30))
SIGNAL, NOISE = A[:, 1] - A[:, 2], RNG.standard_normal(300)


@pytest.mark.parametrize("penalty", [bp.L1(), bp.Lp(0.5), bp.MCP(3)], ids=repr)
@pytest.mark.parametrize("free", ["factor", "ones", "covariates"])
def test_a_strong_unpenalised_column_does_not_end_the_path(penalty, free):
    X = np.column_stack([np.ones(300) if free == "ones" else A[:, 0], A[:, 1:]])
    b, options = 1e4 * X[:, 0] + SIGNAL + 0.3 * NOISE, {"penalty_factor": np.arange(30) > 0}
    if free == "covariates":
        X, options = X * (np.arange(30) > 0), {"covariates": X[:, :1]}
    cv = bp.cross_validate(X, b, penalty=penalty, n_lams=20, **options)
    np.testing.assert_allclose(cv.best.x[1:3], [1, -1], atol=0.1)


@pytest.mark.parametrize("penalty", [bp.Lp(0.5), bp.Lp(0.1), bp.Log(0.1), bp.L1()], ids=repr)
def test_an_automatic_grid_goes_on_to_the_weak_features(penalty):
    b = 300 * A[:, 0] + 0.3 * SIGNAL + 0.1 * NOISE
    cv = bp.cross_validate(A, b, penalty=penalty, n_lams=12, lam_min_ratio=0.1)
    np.testing.assert_allclose(cv.best.x[1:3], [0.3, -0.3], atol=0.05)
    assert len(cv.lams) > 12


def test_a_given_grid_warns_where_its_last_value_is_best():
    with pytest.warns(UserWarning, match="at the last λ"):
        cv = bp.cross_validate(A, SIGNAL + 0.1 * NOISE, penalty=bp.L1(), lams=[200, 100])
    assert cv.lams.tolist() == [200, 100]


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_a_class_of_two_rows_is_in_every_training_set(loss):
    labels = np.where(np.arange(300) < 2, "rare", np.where((SIGNAL > 0) & (loss != "logistic"), "a", "b"))
    cv = bp.cross_validate(A, labels, loss=loss, penalty=bp.L1(), intercept=True, lams=[10.0])
    assert np.isfinite(cv.losses).all() and cv.converged


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
@pytest.mark.parametrize(
    ("size", "options"),
    [(1, {}), (4, {"folds": KFold(3)}), (4, {"groups": np.arange(300) // 10})],
    ids=["one row", "unshuffled", "one group"],
)
def test_a_class_that_a_fold_lacks_is_named(loss, size, options):
    labels = np.where(np.arange(300) < size, "rare", "common")
    with pytest.raises(bp.InputError, match=f"class 'rare'.* has {size} row"):
        bp.cross_validate(A, labels, loss=loss, penalty=bp.L1(), lams=[10.0], **options)


def test_the_estimator_names_it_too():
    labels = np.where(np.arange(300) < 1, "rare", np.where(SIGNAL > 0, "a", "b"))
    with pytest.warns(UserWarning, match="populated"), pytest.raises(bp.InputError, match="class 'rare'"):
        bp.SparseClassifierCV(n_alphas=3).fit(A, labels)


@pytest.mark.filterwarnings("ignore:The least populated")
@pytest.mark.parametrize("seed", range(5))
def test_drawn_folds_are_scikit_learns(seed):
    strata = np.random.default_rng(seed).choice(4, 53, p=[0.05, 0.5, 0.15, 0.3])
    for kind, given in ((KFold, None), (StratifiedKFold, strata)):
        fold_of = shuffled_folds(given, 53, 2 + seed, seed)
        for fold, (_, test) in enumerate(
            kind(2 + seed, shuffle=True, random_state=seed).split(strata, strata)
        ):
            np.testing.assert_array_equal(np.flatnonzero(fold_of == fold), test)
