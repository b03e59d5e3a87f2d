"""`refit` and its standard errors, against plain NumPy and statsmodels."""

import numpy as np
import pandas as pd
import pytest
from helpers.models import sample
from helpers.paper_cases import LogCosh
from helpers.truth import regression
from scipy.optimize import nnls

import bpiree_dist as bp


def least_squares(columns, b):
    """The coefficients and their standard errors."""
    x, [squares], *_ = np.linalg.lstsq(columns, b)
    return x, np.sqrt(squares / (len(b) - len(x)) * np.linalg.inv(columns.T @ columns).diagonal())


def assert_refit(result, support, x, errors, task=...):
    np.testing.assert_allclose(result.x[support, task], x, rtol=1e-5, atol=1e-8)
    np.testing.assert_allclose(result.standard_errors_ignoring_selection[support, task], errors, rtol=1e-5)
    assert not result.x[~support, task].any()
    assert np.isnan(result.standard_errors_ignoring_selection[~support, task]).all()


@pytest.mark.parametrize("penalty", [bp.L1(), bp.Rows(bp.Lp(0.5)), bp.Groups(bp.Lp(0.5), 3)], ids=repr)
def test_each_task_gets_least_squares_on_its_own_support(penalty, tmp_path):
    A, B, _ = regression(t=3, k=3, noise=0.5)
    store = bp.convert(A + 3, tmp_path / "A", block_columns=64)
    covariates = np.random.default_rng(1).normal(2, 1, (60, 2))
    fit = bp.solve(store, B, penalty=penalty, lam_ratio=0.15, intercept=True, covariates=covariates, l2=1.0)
    result = fit.refit(store, B, covariates=covariates)
    for task, support in enumerate(fit.x.T != 0):
        x, errors = least_squares(np.c_[A[:, support] + 3, covariates, np.ones(60)], B[:, task])
        assert_refit(result, support, x[:-3], errors[:-3], task)
        assert result.intercept[task] == pytest.approx(x[-1])
    assert result.loss < fit.loss


def test_standard_errors_come_with_the_statement_that_they_ignore_the_selection():
    A, b, _ = regression()
    fit = bp.solve(A, b, penalty=bp.Lp(0.5), nonzeros=3)
    assert fit.standard_errors_ignoring_selection is None and "standard error" not in fit.summary()
    result = fit.refit(A, b)
    assert "standard errors ignore the selection" in result.summary()
    errors = result.standard_errors_ignoring_selection[fit.x != 0]
    assert result.table()["standard_error_ignoring_selection"].tolist() == errors.tolist()


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
def test_weights_and_offsets_are_those_of_statsmodels(loss):
    sm = pytest.importorskip("statsmodels.api")
    A, b = sample(loss, n=150)
    rng = np.random.default_rng(0)
    rows = {"sample_weight": rng.integers(1, 4, 150), "offset": rng.normal(0, 0.3, 150)}
    fit = bp.solve(A, b, penalty=bp.Lp(0.5), loss=loss, nonzeros=4, intercept=True, **rows)
    family = {
        "squared": sm.families.Gaussian,
        "logistic": sm.families.Binomial,
        "poisson": sm.families.Poisson,
    }
    columns = sm.add_constant(A[:, fit.x != 0])
    truth = sm.GLM(b, columns, family[loss](), rows["offset"], freq_weights=rows["sample_weight"]).fit(
        tol=1e-13
    )
    assert_refit(fit.refit(A, b, **rows), fit.x != 0, truth.params[1:], truth.bse[1:])


def test_weights_that_are_not_whole_are_those_of_weighted_least_squares():
    A, b, _ = regression(noise=0.5)
    weights = np.random.default_rng(0).uniform(50, 200, 60)
    fit = bp.solve(A, b, penalty=bp.L0(), nonzeros=4, sample_weight=weights)
    truth = least_squares(A[:, fit.x != 0] * weights[:, None] ** 0.5, b * weights**0.5)
    assert_refit(fit.refit(A, b, sample_weight=weights), fit.x != 0, *truth)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_is_that_of_statsmodels(ties):
    sm = pytest.importorskip("statsmodels.api")
    A, B = sample("cox", n=150)
    fit = bp.solve(A, B, penalty=bp.L1(), loss=bp.Cox(ties), nonzeros=4)
    truth = sm.PHReg(B[:, 0], A[:, fit.x != 0], B[:, 1], ties=ties).fit()
    assert_refit(fit.refit(A, B), fit.x != 0, truth.params, truth.bse)


def test_many_classes_are_those_of_statsmodels_once_centred():
    sm = pytest.importorskip("statsmodels.api")
    A, labels = sample("multinomial", n=200)
    fit = bp.solve(A, labels, penalty=bp.Rows(bp.Lp(0.5)), loss="multinomial", nonzeros=3, intercept=True)
    support = fit.x.any(axis=1)
    truth = sm.MNLogit(labels, sm.add_constant(A[:, support])).fit(disp=False, tol=1e-12)
    centring = np.kron((np.eye(3) - 1 / 3)[:, 1:], np.eye(4))  # from contrasts with the first class
    x = (centring @ truth.params.T.ravel()).reshape(3, 4).T
    errors = np.sqrt((centring @ truth.cov_params() @ centring.T).diagonal()).reshape(3, 4).T
    assert_refit(fit.refit(A, labels), support, x[1:], errors[1:])


@pytest.mark.parametrize("loss", [bp.Huber(np.float64(0.4)), LogCosh()], ids=["huber", "own"])
def test_a_robust_loss_has_sandwich_errors(loss):
    A, b, _ = regression(n=200, q=30, noise=0.5)
    fit = bp.solve(A, b, penalty=bp.Lp(0.5), loss=loss, nonzeros=6)
    result = fit.refit(A, b, **{} if isinstance(loss, bp.Huber) else {"loss": loss})
    columns, r = A[:, fit.x != 0], result.predict(A) - b
    slopes, bends = np.tanh(r), np.cosh(r) ** -2
    if isinstance(loss, bp.Huber):
        slopes, bends = r.clip(-0.4, 0.4), np.abs(r) < 0.4
    np.testing.assert_allclose(slopes @ columns, 0, atol=1e-6)
    influences = columns * slopes[:, None] @ np.linalg.inv(columns.T * bends @ columns)
    errors = np.sqrt((influences**2).sum(axis=0) * 200 / 194)
    np.testing.assert_allclose(result.standard_errors_ignoring_selection[fit.x != 0], errors, rtol=1e-4)


def test_constraints_are_kept():
    A, b, _ = regression(q=20, noise=0.5)
    fit = bp.solve(A, b, penalty=bp.L1(), lam_ratio=0.02, positive=True)
    np.testing.assert_allclose(fit.refit(A, b).x[fit.x != 0], nnls(A[:, fit.x != 0], b)[0], atol=1e-8)
    fit = bp.solve(A, b, penalty=bp.Lp(0.5), lam=5.0, sum_to=1)
    first, *others = np.flatnonzero(fit.x)
    x, errors = least_squares(A[:, others] - A[:, [first]], b - A[:, first])
    result = fit.refit(A, b)
    np.testing.assert_allclose(result.x[others], x, rtol=1e-6)
    np.testing.assert_allclose(result.standard_errors_ignoring_selection[others], errors, rtol=1e-6)


def test_other_rows_are_read_by_name():
    A, b, _ = regression(n=120, q=30, noise=0.5)
    frame = pd.DataFrame(A).add_prefix("gene")
    fit = bp.solve(frame[:60], b[:60], penalty=bp.L0(), nonzeros=6)
    result = fit.refit(frame.iloc[60:, ::-1], b[60:])
    np.testing.assert_allclose(result.x[::-1][fit.x != 0], least_squares(A[60:, fit.x != 0], b[60:])[0])


def test_an_empty_support_leaves_the_intercept():
    A, b, _ = regression()
    result = bp.solve(A, b, penalty=bp.L1(), lam_ratio=1.0, intercept=True).refit(A, b)
    assert not result.x.any() and result.intercept == pytest.approx(b.mean())


def test_collinear_columns_are_named():
    A, b, _ = regression(q=6, k=6, noise=0.5)
    frame = pd.DataFrame(A, columns=list("abcdef")).assign(total=lambda table: table.a + table.c)
    fit = bp.solve(frame, b, penalty=bp.ElasticNet(0.01), lam=1.0)
    with pytest.warns(UserWarning, match="collinear: 'a', 'c', 'total' follow"):
        result = fit.refit(frame, b)
    errors = result.standard_errors_ignoring_selection
    assert np.isnan(errors).tolist() == [True, False, True, False, False, False, True]
    np.testing.assert_allclose(errors[[1, 3, 4, 5]], least_squares(A, b)[1][[1, 3, 4, 5]])
    assert "collinear" in result.summary()


def test_columns_that_separate_the_classes_are_named():
    A, labels = sample("logistic", q=8)
    frame = pd.DataFrame(A).add_prefix("gene").assign(carrier=labels * (np.arange(80) % 2))
    fit = bp.solve(frame, labels, penalty=bp.L1(), loss="logistic", lam=0.02, intercept=True)
    assert fit.converged and fit.nonzeros > 2
    with pytest.warns(bp.ConvergenceWarning, match="separable along 'carrier'\\."):
        result = fit.refit(frame, labels)
    assert result.status is bp.Status.SEPARABLE
    assert np.isnan(result.standard_errors_ignoring_selection).all()


@pytest.mark.parametrize(
    "had",
    [
        {"sample_weight": np.arange(60.0)},
        {"offset": 1.0},
        {"covariates": np.arange(60.0)},
        {"bounds": (-1, 1)},
        {"loss": LogCosh()},
    ],
    ids=lambda had: next(iter(had)),
)
def test_what_a_result_does_not_hold_must_be_given_again(had):
    A, b, _ = regression(q=20)
    with pytest.raises(bp.InputError, match=next(iter(had))):
        bp.solve(A, b, penalty=bp.L1(), lam_ratio=0.5, **had).refit(A, b)
