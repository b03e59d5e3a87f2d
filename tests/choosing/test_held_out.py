"""Where a cross-validation ends, and its out-of-fold predictions."""

import numpy as np
import pytest
from helpers.models import sample
from helpers.truth import regression
from sklearn.linear_model import Lasso
from sklearn.model_selection import KFold, cross_val_predict

import bpiree_dist as bp


def assert_ends_early_with_the_same_choice(A, b, **options):
    early = bp.cross_validate(A, b, intercept=True, **options)
    full = bp.cross_validate(A, b, intercept=True, patience=None, **options)
    assert "clearly turned" in early.path.early_stop and len(early.lams) < len(full.lams)
    np.testing.assert_array_equal(early.best_index, full.best_index)
    np.testing.assert_allclose(early.losses, full.losses[: len(early.lams)])


def test_the_default_grid_ends_once_the_loss_has_turned():
    A, B, _ = regression(q=50, k=3, t=2, noise=1.5)
    assert_ends_early_with_the_same_choice(A, B[:, 0], penalty=bp.Lp(0.5))
    assert_ends_early_with_the_same_choice(A, B, penalty=bp.L1(), per_task=True)
    assert_ends_early_with_the_same_choice(A, B, penalty=bp.L1(), score="r2")


def test_counts_turn_too_though_their_loss_is_negative():
    A, b = sample("poisson", n=60, q=30)
    assert_ends_early_with_the_same_choice(A, 10 * b, penalty=bp.L1(), loss="poisson")


def test_the_choice_on_real_data_is_that_of_the_full_grid(shared_data):
    with np.load(shared_data / "sets" / "mice_eqtl.npz") as mice:
        assert_ends_early_with_the_same_choice(
            mice["A"], mice["B"][:, 4], penalty=bp.Lp(0.5), standardize=True
        )


def test_a_grid_that_was_asked_for_is_kept():
    A, b, _ = regression(q=50, k=3, noise=1.5)
    assert len(bp.cross_validate(A, b, penalty=bp.L1(), n_lams=100).lams) == 100
    cv = bp.cross_validate(A, b, penalty=bp.L1(), lam_min_ratio=0.002)
    assert cv.lams[-1] == pytest.approx(0.002 * cv.lams[0])


def test_max_nonzeros_ends_the_folds_too():
    A, b, _ = regression(noise=1.0)
    method = bp.WorkingSet(record_steps=True)
    cv = bp.cross_validate(A, b, penalty=bp.L1(), n_lams=100, max_nonzeros=5, method=method)
    with pytest.warns(UserWarning, match="at the last λ"):
        same = bp.cross_validate(A, b, penalty=bp.L1(), lams=cv.lams, method=method)
    np.testing.assert_allclose(cv.losses, same.losses)
    steps = [sum(len(step.stepped) for step in one.best.steps if step.kind == "refine") for one in (cv, same)]
    assert steps[0] < 2 * steps[1]


@pytest.mark.parametrize("per_task", [False, True])
@pytest.mark.parametrize("memory", ["1GB", "300kB"])
def test_out_of_fold_predictions_are_scikit_learns(per_task, memory):
    A, B, _ = regression(q=40, t=3, noise=1.0)
    folds = KFold(4, shuffle=True, random_state=0)
    options = {"n_lams": 12, "intercept": True, "per_task": per_task, "memory": memory}
    cv = bp.cross_validate(A, B + 7, penalty=bp.L1(), folds=folds, **options)
    for task, lam in enumerate(np.broadcast_to(cv.best.lam, 3)):
        truth = cross_val_predict(Lasso(lam / 60, tol=1e-12, max_iter=10**5), A, B[:, task] + 7, cv=folds)
        np.testing.assert_allclose(cv.predict_out_of_fold(A)[:, task], truth, atol=1e-6)


def test_they_give_the_held_out_loss_beside_covariates_and_an_offset():
    A, labels = sample("logistic")
    rows = {"covariates": A[:, :2] ** 2, "offset": 0.1 * A[:, 3]}
    cv = bp.cross_validate(
        A, labels, penalty=[bp.L1(), bp.Lp(0.5)], loss="logistic", n_lams=8, intercept=True, **rows
    )
    for one in cv.compared:
        losses = np.logaddexp(0, (1 - 2 * labels) * one.predict_out_of_fold(A, **rows))
        by_fold = [losses[fold.test_rows].mean() for fold in one.folds]
        np.testing.assert_allclose(by_fold, one.at_best(one.losses))


def test_rows_that_no_fold_held_out_have_none():
    A, b, _ = regression(q=40, noise=1.0)
    cv = bp.cross_validate(A, b, penalty=bp.L1(), folds=np.arange(60) >= 45, n_lams=8)
    assert np.array_equal(np.isnan(cv.predict_out_of_fold(A)), np.arange(60) < 45)
    with pytest.raises(bp.InputError, match="the 60 rows that were cross-validated"):
        cv.predict_out_of_fold(A[:50])
