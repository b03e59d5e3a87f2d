"""`noise=` and `nonzeros=`, against scikit-learn and against enumeration."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers.models import sample
from helpers.truth import regression
from scipy.optimize import minimize
from sklearn.linear_model import Lasso, lars_path

import bpiree_dist as bp

METHODS = {"whole": bp.WorkingSet(), "scanned": bp.WorkingSet(pool_size=8)}
on_both_routes = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def rms(A, B, result):
    return np.sqrt(((result.predict(A) - B) ** 2).mean(axis=0))


def least_losses(A, b, most):
    """Of least squares on the best support of each size from 0."""
    gram, products = A.T @ A, A.T @ b
    losses = [b @ b / 2]
    for size in range(1, most + 1):
        supports = np.array(list(combinations(range(A.shape[1]), size)))
        x = np.linalg.solve(gram[supports[:, :, None], supports[:, None]], products[supports][..., None])
        losses.append((b @ b - (x[..., 0] * products[supports]).sum(axis=1).max()) / 2)
    return np.array(losses)


@on_both_routes
def test_the_lasso_meets_the_noise_level_exactly(method):
    A, b, _ = regression(noise=0.3)
    result = bp.solve(A, b, penalty=bp.L1(), noise=0.4, intercept=True, method=method)
    assert 0.4 * (1 - 1e-5) < rms(A, b, result) <= 0.4
    truth = Lasso(result.lam / len(A), tol=1e-13, max_iter=100_000).fit(A, b)
    np.testing.assert_allclose(result.x, truth.coef_, atol=1e-6)


@on_both_routes
@pytest.mark.parametrize("penalty", [bp.Lp(0.5), bp.Log(0.1), bp.L0()], ids=repr)
def test_a_nonconvex_fit_has_the_largest_lam_within_the_noise(penalty, method):
    A, b, x = regression(noise=0.1)
    result = bp.solve(A, b, penalty=penalty, noise=0.12, method=method)
    assert rms(A, b, result) <= 0.12 < rms(A, b, bp.solve(A, b, penalty=penalty, lam=1.03 * result.lam))
    assert np.array_equal(result.x != 0, x != 0)


def test_the_noise_level_counts_weights_and_leaves_out_the_ridge_term():
    A, b, _ = regression(noise=0.3)
    weights = np.random.default_rng(0).uniform(0, 2, len(b))
    for loss in ("squared", bp.Huber(0.2)):
        result = bp.solve(A, b, penalty=bp.L1(), noise=0.5, sample_weight=weights, l2=1.0, loss=loss)
        assert np.average((result.predict(A) - b) ** 2, weights=weights) == pytest.approx(0.25, rel=1e-5)


@on_both_routes
@pytest.mark.parametrize("target", [{"noise": [0.1, 200.0, 0.3]}, {"nonzeros": [3, 6, 0]}], ids=str)
def test_each_task_is_fitted_as_if_alone(target, method):
    A, B, _ = regression(t=3, rho=0.6)
    B[:, 1] *= 1000
    options = {"penalty": bp.Lp(0.5), "intercept": True, "method": method}
    together = bp.solve(A, B, **target, **options)
    for task in range(3):
        alone = bp.solve(A, B[:, task], **{name: own[task] for name, own in target.items()}, **options)
        np.testing.assert_allclose(together.x[:, task], alone.x, rtol=1e-6)
        assert together.lam[task] == pytest.approx(alone.lam)
        assert together.objectives[task] == pytest.approx(alone.objective)


def test_rows_share_one_noise_level():
    A, B, _ = regression(t=3, k=2)
    result = bp.solve(A, B, penalty=bp.Rows(bp.L1()), noise=0.2)
    assert np.sqrt((rms(A, B, result) ** 2).mean()) == pytest.approx(0.2, rel=1e-5)
    assert np.ndim(result.lam) == 0


@on_both_routes
@pytest.mark.parametrize("penalty", [bp.L1(), bp.Lp(0.5)], ids=repr)
def test_a_noise_level_that_is_out_of_reach_or_already_met_says_so(penalty, method):
    A, B, _ = regression(n=80, q=20, t=3, noise=0.5)
    B = pd.DataFrame(B, columns=["low", "high", "right"])
    levels = {"right": 0.6, "low": 0.1, "high": 50}
    with (
        pytest.warns(UserWarning, match="X = 0 already meets the noise level of task 'high'"),
        pytest.warns(bp.ConvergenceWarning, match="noise level of task 'low' cannot be reached") as caught,
    ):
        result = bp.solve(A, B, penalty=penalty, noise=levels, method=method)
    assert [status.value for status in result.statuses] == ["out_of_reach", "converged", "converged"]
    least = np.sqrt(np.linalg.lstsq(A, B["low"])[1][0] / 80)
    assert f"still {least:.4g}" in str(caught.pop(bp.ConvergenceWarning).message)
    assert not result.x[:, 1].any()


def test_a_run_that_is_stopped_claims_nothing_of_its_target():
    A, b, _ = regression()
    with pytest.warns(bp.ConvergenceWarning) as caught:
        result = bp.solve(A, b, penalty=bp.L1(), noise=0.5, callback=lambda state: True)
    assert result.status is bp.Status.STOPPED and len(caught) == 1


def test_responses_that_are_zero_meet_any_target():
    A, _, _ = regression()
    assert not bp.solve(A, np.zeros(60), penalty=bp.L0(), nonzeros=3).x.any()
    with pytest.warns(UserWarning, match="already meets"):
        assert bp.solve(A, np.ones(60), penalty=bp.Lp(0.5), noise=0.1, intercept=True).converged


@on_both_routes
def test_the_lasso_ends_where_one_more_would_enter(method):
    A, b, _ = regression(rho=0.5, noise=1.0)
    alphas, _, coefficients = lars_path(A, b, method="lasso")
    for size in (1, 4, 9):
        result = bp.solve(A, b, penalty=bp.L1(), nonzeros=size, method=method)
        knot = np.argmax(np.count_nonzero(coefficients, axis=0) > size) - 1
        assert result.nonzeros == size
        assert result.lam == pytest.approx(len(A) * alphas[knot], rel=1e-4)
        np.testing.assert_allclose(result.x, coefficients[:, knot], atol=1e-4)


@on_both_routes
@pytest.mark.parametrize("penalty", [bp.Lp(0.5), bp.MCP(0.1), bp.L0()], ids=repr)
def test_no_size_is_skipped(penalty, method):
    A, b, _ = regression(q=120, rho=0.8, noise=1.0)
    assert not set(range(14)) <= set(bp.solve_path(A, b, penalty=penalty, n_lams=40, max_nonzeros=14).sizes)
    fits = [bp.solve(A, b, penalty=penalty, nonzeros=size, method=method) for size in range(14)]
    assert [fit.nonzeros for fit in fits] == list(range(14))


@pytest.mark.parametrize("penalty", [bp.Log(0.1), bp.L0()], ids=repr)
@pytest.mark.parametrize("search", [False, True])
def test_nor_among_columns_so_alike_that_dropping_one_drops_others(penalty, search):
    sizes = np.arange(1, 17)
    for seed in range(4):
        A, b, _ = regression(n=50, q=80, k=15, rho=0.95, noise=1.0, seed=seed)
        options = {"penalty": penalty, "nonzeros": sizes, "method": bp.WorkingSet(search=search)}
        result = bp.solve(A, np.tile(b[:, None], len(sizes)), **options)
        assert np.array_equal(np.count_nonzero(result.x, axis=0), sizes)
        assert result.lam.min() > 1e-6 * result.lam_max


def test_an_exact_fit_takes_no_more_than_it_needs():
    A, b, x = regression(noise=0.0)
    np.testing.assert_allclose(bp.solve(A, b, penalty=bp.L0(), nonzeros=20).x, x, atol=1e-9)
    assert bp.solve(A, b, penalty=bp.L0(), nonzeros=20).nonzeros == 6


def test_more_nonzeros_than_columns_is_least_squares():
    A, b, _ = regression(q=8, noise=1.0)
    for penalty in (bp.L1(), bp.Lp(0.5), bp.L0()):
        np.testing.assert_allclose(
            bp.solve(A, b, penalty=penalty, nonzeros=99).x, np.linalg.lstsq(A, b)[0], atol=1e-7
        )


@pytest.mark.parametrize("rho", [0.0, 0.7, 0.95])
def test_l0_finds_the_best_subset(rho):
    found = []
    for seed in range(8):
        A, b, _ = regression(n=30, q=13, k=5, rho=rho, noise=1.0, seed=seed)
        least = least_losses(A, b, 13)
        for size in (2, 4, 6):
            found.append(bp.solve(A, b, penalty=bp.L0(), nonzeros=size).loss <= least[size] * (1 + 1e-9))
        for lam in (0.5, 3.0, 15.0):
            best = (least + lam * np.arange(14)).min()
            found.append(bp.solve(A, b, penalty=bp.L0(), lam=lam).objective <= best * (1 + 1e-9))
    assert np.mean(found) >= 0.98


def test_l0_finds_a_pair_of_which_neither_pays_alone():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((50, 10))
    A[:, 1] = A[:, 0] + 0.1 * A[:, 1]
    result = bp.solve(A, 10 * (A[:, 0] - A[:, 1]), penalty=bp.L0(), lam=5.0)
    assert result.lam_max < 5.0
    np.testing.assert_allclose(result.x, [10, -10, *[0] * 8], atol=1e-8)


def test_the_best_logistic_subset():
    def least_loss(columns, signs):
        return minimize(lambda x: np.logaddexp(0, -signs * (columns @ x)).mean(), np.zeros(2), tol=1e-10).fun

    for seed in range(3):
        A, b = sample("logistic", q=7, seed=seed)
        least = min(least_loss(A[:, pair], 2 * b - 1) for pair in combinations(range(7), 2))
        assert bp.solve(A, b, penalty=bp.L0(), nonzeros=2, loss="logistic").loss == pytest.approx(least)


def test_two_true_spikes_are_not_mistaken_for_one_between_them():
    lags = np.arange(-20, 21)
    phase = (0.1 * np.pi * lags) ** 2
    A = sp.diags_array(list((1 - 2 * phase) * np.exp(-phase)), offsets=lags, shape=(1000, 1000), format="csc")
    x = np.zeros(1000)
    x[30:1000:30] = 0.6
    x[[302, 602, 902]] = 0.7
    b = A @ x + 0.01 * np.random.default_rng(0).standard_normal(1000)
    assert np.array_equal(bp.solve(A, b, penalty=bp.Lp(0.5), noise=0.011).x != 0, x != 0)


def test_rows_groups_and_unpenalised_columns_are_what_is_counted():
    A, B, _ = regression(q=60, t=3, noise=0.5)
    for inner in (bp.L1(), bp.Lp(0.5), bp.L0()):
        assert bp.solve(A, B, penalty=bp.Rows(inner), nonzeros=5).x.any(axis=1).sum() == 5
        by_group = bp.solve(A, B, penalty=bp.Groups(inner, 3), nonzeros=4).x.reshape(20, 3, 3)
        assert by_group.any(axis=1).sum(axis=0).tolist() == [4, 4, 4]
        factors = 1.0 * (np.arange(60) > 1)
        result = bp.solve(A, B[:, 0], penalty=inner, nonzeros=5, penalty_factor=factors, covariates=B[:, 1:])
        assert result.nonzeros == 5 and result.x[:2].all()


def test_the_estimators_take_targets():
    A, b, x = regression(noise=0.1)
    model = bp.SparseRegressor(bp.L1(), noise=0.2).fit(A, b)
    np.testing.assert_allclose(
        model.coef_, Lasso(model.alpha_, tol=1e-12, max_iter=10**5).fit(A, b).coef_, atol=1e-6
    )
    assert np.array_equal(bp.SparseRegressor(bp.L0(), nonzeros=6).fit(A, b).coef_ != 0, x != 0)
    assert np.count_nonzero(bp.SparseClassifier(nonzeros=2).fit(A, b > 0).coef_) == 2


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"noise": 0.1, "lam": 1.0}, "only one"),
        ({"noise": 0.1, "nonzeros": 2}, "only one"),
        ({"noise": 0}, "noise"),
        ({"noise": np.nan}, "noise"),
        ({"noise": [0.1, 0.0]}, "task 1"),
        ({"noise": [0.1] * 3}, "each of the 2 tasks"),
        ({"noise": 0.1, "loss": "logistic"}, "no meaning under Logistic"),
        ({"nonzeros": -1}, "nonzeros"),
        ({"nonzeros": 2.5}, "nonzeros"),
        ({"nonzeros": True}, "nonzeros"),
        ({"nonzeros": [1, 2.5]}, "whole numbers"),
        ({"nonzeros": [1, 2], "penalty": bp.Rows(bp.L0())}, "Rows"),
        ({"nonzeros": 1, "penalty_factor": np.arange(12) > 1}, "2 columns that have no penalty"),
        ({"nonzeros": 2, "sum_to": 1}, "sum_to"),
        ({"nonzeros": 2, "x0": np.zeros((12, 2))}, "x0"),
        ({"noise": 0.1, "method": bp.BPIREe()}, "cannot honour noise"),
        ({"lam": 0.1, "method": bp.BPIREe(), "penalty": bp.L0()}, "L0"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(given, cause):
    A, B, _ = regression(q=12, t=2)
    with pytest.raises(bp.InputError, match=cause):
        bp.solve(A, 1.0 * (B > 0), **{"penalty": bp.Lp(0.5)} | given)
