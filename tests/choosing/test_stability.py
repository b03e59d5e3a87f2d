"""Stability selection: its counts, and its bound on false selections."""

import numpy as np
import pandas as pd
import pytest
from helpers.models import sample
from helpers.truth import regression
from sklearn.linear_model import Lasso

import bpiree_dist as bp


@pytest.mark.parametrize("pool_size", [None, 8])
def test_the_halves_are_fitted_as_if_alone(pool_size):
    A, B, _ = regression(q=80, t=2, noise=1.0)
    groups = np.arange(60) % 2  # so that the halves are known
    options = {
        "groups": groups,
        "resamples": 2,
        "intercept": True,
        "method": bp.WorkingSet(pool_size=pool_size),
    }
    stable = bp.stability_selection(A, B, penalty=bp.L1(), lam=18.0, **options)
    halves = [
        Lasso(0.3, tol=1e-12, max_iter=10**5).fit(A[groups == k], B[groups == k]).coef_.T for k in (0, 1)
    ]
    np.testing.assert_array_equal(stable.frequency, np.mean(np.not_equal(halves, 0), axis=0))
    np.testing.assert_allclose(stable.mean_selected, stable.frequency.sum(axis=0))

    stable = bp.stability_selection(A, B, penalty=bp.L0(), nonzeros=2, **options)
    halves = [
        bp.solve(A[groups == k], B[groups == k], penalty=bp.L0(), nonzeros=2, intercept=True).x
        for k in (0, 1)
    ]
    np.testing.assert_array_equal(stable.frequency, np.mean(np.not_equal(halves, 0), axis=0))


def test_the_true_features_lead_the_table():
    A, b, x = regression(n=120, k=4, noise=0.5)
    frame = pd.DataFrame(A).add_prefix("gene")
    stable = bp.stability_selection(frame, b, penalty=bp.Lp(0.5), nonzeros=7, resamples=21)
    assert stable.frequency.shape == (300,) and stable.frequency.sum() == pytest.approx(7)
    assert set(stable.table(0.8).feature) == {f"gene{k}" for k in np.flatnonzero(x)}
    assert stable.table(0.1).frequency.is_monotonic_decreasing
    assert stable.false_selections(0.9) == pytest.approx(49 / (0.8 * 300))
    other = bp.stability_selection(frame, b, penalty=bp.Lp(0.5), nonzeros=7, resamples=21, seed=1)
    assert not np.array_equal(other.frequency, stable.frequency)


@pytest.mark.parametrize("penalty", [bp.L1(), bp.Lp(0.5)], ids=repr)
def test_false_selections_stay_within_the_bound(penalty):
    A, B, X = regression(n=80, q=60, k=2, t=24, noise=2.0)  # each task is one simulation
    stable = bp.stability_selection(
        A, B, penalty=penalty, nonzeros=5, resamples=16, method=bp.WorkingSet(search=False)
    )
    for threshold in (0.6, 0.75, 0.9):
        false = ((stable.frequency >= threshold) & (X == 0)).sum(axis=0)
        assert false.mean() <= stable.false_selections(threshold).mean()
    assert 0 < ((stable.frequency >= 0.6) & (X == 0)).sum() < ((stable.frequency >= 0.6) & (X != 0)).sum()


@pytest.mark.parametrize("loss", ["logistic", "poisson", "cox", "multinomial"])
def test_groups_are_counted_under_other_losses(loss):
    A, b = sample(loss, n=160)
    penalty = bp.Rows(bp.Groups(bp.Lp(0.5), 2))
    stable = bp.stability_selection(A, b, penalty=penalty, loss=loss, nonzeros=3, resamples=4)
    assert stable.converged and stable.mean_selected.tolist() == [3]
    assert stable.false_selections(1.0) == pytest.approx(9 / 12)
    assert stable.frequency[:6].mean() > stable.frequency[6:].mean()


def test_resamples_share_their_passes(tmp_path):
    A, b, _ = regression(n=200, q=8000, k=4, noise=0.5)
    store = bp.convert(A, tmp_path / "A")
    path = bp.solve_path(store, b, penalty=bp.Lp(0.5), max_nonzeros=6)
    stable = bp.stability_selection(store, b, penalty=bp.Lp(0.5), nonzeros=6, threads=2)
    assert stable.passes <= 3 * path.passes


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({}, "give one of nonzeros"),
        ({"nonzeros": 2, "resamples": 1}, "resamples"),
        ({"nonzeros": 2, "groups": np.zeros(60)}, "too few to be halved"),
        ({"nonzeros": 2, "loss": "logistic"}, "too few to be halved.*class"),
        ({"lam": 1.0, "method": bp.BPIREe()}, "default method"),
    ],
)
def test_what_cannot_be_resampled_is_refused(given, cause):
    with pytest.raises(bp.InputError, match=cause):
        bp.stability_selection(regression()[0], np.eye(60)[0], penalty=bp.L1(), **given)
