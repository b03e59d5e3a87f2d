"""Odd but valid input simply works, bad input is named, and a run that stops short says so."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from helpers.truth import PENALTIES, assert_coordinatewise_minimum, penalty_value, regression

import bpiree_dist as bp
from bpiree_dist.losses.datafit import Datafit

A, b, _ = regression()
LP = {"penalty": bp.Lp(0.5), "lam": 1.0}


@pytest.mark.parametrize("penalty", PENALTIES, ids=repr)
@pytest.mark.parametrize(
    "options", [{}, {"intercept": True}, {"intercept": True, "standardize": True}, {"standardize": True}]
)
def test_odd_shapes_and_columns(penalty, options):
    odd = np.c_[np.zeros(60), np.full(60, 0.1), A[:, :40], A[:, :40]]
    for matrix, response in ((odd, b + 1), (A[:1], b[:1]), (A[:, :1], b), (A[:1, :1], b[:1]), (0 * A, b)):
        for stored in (matrix, sp.csc_array(matrix)):
            result = bp.solve(stored, response, penalty=penalty, lam_ratio=0.1, **options)
            if result.lam_max > 0:
                assert_coordinatewise_minimum(matrix, response, result, penalty, **options)
            else:
                assert result.converged and not result.x.any()


@pytest.mark.parametrize("level", [{"lam": 1.0}, {"lam_ratio": 0.1}])
@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_zero_and_constant_responses(level, loss):
    zero = bp.solve(A, 0 * b, penalty=bp.Lp(0.5), loss=loss, **level)
    assert zero.converged and not zero.x.any() and zero.objective == 0
    constant = bp.solve(A, np.full(60, 0.1), penalty=bp.Lp(0.5), loss=loss, intercept=True, **level)
    assert constant.converged and not constant.x.any() and constant.intercept == 0.1


def test_a_huge_lam_leaves_the_log_odds_after_one_pass():
    result = bp.solve(A, np.arange(60) < 6, loss="logistic", penalty=bp.Lp(0.5), lam=1e9, intercept=True)
    assert result.converged and not result.x.any() and result.passes == 1
    assert result.intercept == pytest.approx(np.log(0.1 / 0.9))


@pytest.mark.parametrize("penalty", [bp.L1(), bp.Lp(0.5)], ids=repr)
@pytest.mark.parametrize("intercept", [False, True])
def test_logistic_features_near_a_thousand(penalty, intercept):
    options = {"loss": "logistic", "intercept": intercept}
    result = bp.solve(A + 1000, b > 0, penalty=penalty, lam=0.02, **options)
    assert_coordinatewise_minimum(A + 1000, b > 0, result, penalty, **options)


def test_separable_classes_have_a_minimum_only_while_the_penalty_grows():
    labels = A[:, 0] > 0
    result = bp.solve(A, labels, loss="logistic", penalty=bp.Lp(0.5), lam=1e-4)
    assert_coordinatewise_minimum(A, labels, result, bp.Lp(0.5), loss="logistic")
    with pytest.warns(bp.ConvergenceWarning, match="separable"):
        assert bp.solve(A, labels, loss="logistic", penalty=bp.MCP(3), lam=0.1).status is bp.Status.SEPARABLE


@pytest.mark.filterwarnings("ignore:.*separable:bpiree_dist.errors.ConvergenceWarning")
@pytest.mark.parametrize("penalty", [bp.MCP(3), bp.SCAD(), bp.Rows(bp.MCP(3))], ids=repr)
def test_coefficients_of_separable_classes_do_not_explode(penalty):
    for seed in range(60):
        features = np.random.default_rng(seed).standard_normal((20, 120))
        labels, lam = features[:, :3].sum(axis=1) > 0, (0.03, 0.003)[seed % 2]
        result = bp.solve(features, labels, loss="logistic", penalty=penalty, lam=lam, intercept=True)
        assert result.status is bp.Status.SEPARABLE and np.abs(result.x).max() < 1e6
        assert (result.predict_class(features) == labels).all()


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_residuals_far_beyond_the_scale_of_a_robust_loss(loss):
    features, response, _ = regression(n=40, q=1000, rho=0.9, noise=1.0)
    options = {"loss": loss, "intercept": True, "standardize": True}
    result = bp.solve(features, 3000 * response, penalty=bp.L1(), lam_ratio=0.1, **options)
    assert_coordinatewise_minimum(features, 3000 * response, result, bp.L1(), **options)


@pytest.mark.parametrize("penalty", [bp.L1(), bp.Rows(bp.L1())], ids=repr)
def test_the_intercept_comes_to_rest_where_the_loss_is_nearly_flat(penalty):
    result = bp.solve(np.eye(2), [0.0, 1.98], loss="cauchy", penalty=penalty, lam=10.0, intercept=True)
    assert result.intercept == pytest.approx(0.99, abs=1e-4)


@pytest.mark.parametrize("sweeps", [0, 1])
def test_a_residual_that_is_not_a_number_never_passes_for_converged(monkeypatch, sweeps):
    """The compiled squared loss gets a NaN among its responses, once the input has been checked."""
    plain, seen = Datafit.compiled, []

    def compiled(datafit):
        is_spoiled = len(seen) >= sweeps
        return plain(
            replace(datafit, responses=spoiled(datafit.responses, (..., 5), np.nan))
            if is_spoiled
            else datafit
        )

    monkeypatch.setattr(Datafit, "compiled", compiled)
    with pytest.warns(bp.ConvergenceWarning):
        assert bp.solve(A, b, callback=seen.append, **LP).optimality == np.inf


@pytest.mark.parametrize("penalty", [bp.L1(), bp.Lp(0.5)], ids=repr)
@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_a_start_is_left_for_zero_where_lam_max_is_zero(penalty, loss):
    options = {"loss": loss, "penalty": penalty, "positive": True, "lam_ratio": 0.4}
    result = bp.solve(np.eye(3), -np.ones(3), x0=np.ones(3), **options)
    assert (result.lam_max, result.nonzeros, result.objective) == (0, 0, 1.5)


def test_an_unpenalised_column_that_separates_some_rows():
    labels = np.arange(60) % 2
    marked = np.c_[labels * (np.arange(60) < 20), A[:, :3]]
    with pytest.warns(bp.ConvergenceWarning, match="separable"):
        bp.solve(marked, labels, loss="logistic", intercept=True, penalty_factor=[0, 0, 1, 1], **LP)


@pytest.mark.parametrize("sweeps", [1, 2])
@pytest.mark.parametrize("by_callback", [False, True])
def test_a_run_cut_short_reports_the_truth_about_its_x(sweeps, by_callback):
    limit = {"callback": lambda state: state.sweeps == sweeps} if by_callback else {"max_sweeps": sweeps}
    with pytest.warns(bp.ConvergenceWarning):
        result = bp.solve(A, b, penalty=bp.L1(), lam=1.0, method=bp.WorkingSet(pool_size=4), **limit)
    assert (
        result.status is (bp.Status.STOPPED if by_callback else bp.Status.MAX_SWEEPS)
        and result.sweeps == sweeps
    )
    x, norms = result.x, (A**2).sum(0)
    assert result.objective == pytest.approx(
        0.5 * ((A @ x - b) ** 2).sum() + penalty_value(bp.L1(), x, 1.0).sum()
    )
    v = x - A.T @ (A @ x - b) / norms
    moves = np.abs(np.sign(v) * np.maximum(np.abs(v) - 1 / norms, 0) - x) * np.sqrt(norms)
    assert result.optimality == pytest.approx(moves.max() / np.linalg.norm(b))


def test_a_tolerance_beyond_rounding_ends():
    with pytest.warns(bp.ConvergenceWarning, match="Rounding"):
        assert bp.solve(A, b, penalty=bp.L1(), lam=1.0, tol=1e-30).optimality < 1e-13


def spoiled(array, index, value):
    array = array.copy()
    array[index] = value
    return array


class OwnLp(bp.Lp):
    def h(self, u):
        return 2 * u**self.p


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"A": spoiled(A, (7, 251), np.nan)}, "nan at row 7, column 251"),
        ({"A": sp.csr_array(spoiled(A, (0, 3), -np.inf))}, "-inf at row 0, column 3"),
        ({"A": spoiled(A, (7, 0), np.nan), "penalty_factor": np.arange(300)}, "nan at row 7, column 0"),
        ({"A": spoiled(A, (7, 9), np.inf), "sample_weight": np.arange(60) != 7}, "inf at row 7, column 9"),
        ({"A": A * 1e200}, "overflow"),
        ({"A": A * 1e-200}, "underflow"),
        ({"B": b * 1e200}, "overflow"),
        ({"B": b * 1e-200}, "underflow"),
        ({"B": spoiled(b, 5, np.inf)}, "row 5"),
        ({"B": b[:-1]}, "59"),
        ({"A": A[:, :0]}, "empty|no "),
        ({"A": A + 0j}, "complex"),
        ({"A": A.astype(str)}, "text"),
        ({"B": np.where(b > 0, "yes", "no")}, "text"),
        ({"lam": -1.0}, "lam must"),
        ({"lam": np.nan}, "lam must"),
        ({"lam": None}, "either lam or lam_ratio"),
        ({"lam_ratio": 0.1}, "not both"),
        ({"loss": "logistic"}, "exactly two classes"),
        ({"loss": "logistic", "B": np.ones(60)}, "exactly two classes"),
        ({"loss": "hinge"}, "loss must"),
        ({"penalty": "lp"}, "penalty must"),
        ({"penalty": OwnLp()}, "not the derivative of OwnLp.h"),
        ({"sample_weight": -np.ones(60)}, r"sample_weight\[0\]"),
        ({"sample_weight": np.zeros(60)}, "zero for every row"),
        ({"penalty_factor": np.ones(3)}, "penalty_factor must"),
        ({"x0": np.ones(3)}, "x0 must"),
        ({"x0": -np.ones(300), "positive": True}, "negative"),
        ({"intercept": "no"}, "intercept must"),
        ({"tol": -1}, "tol must"),
        ({"memory": 1000}, "would do"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(bp.InputError, match=words):
        bp.solve(**{"A": A, "B": b, **LP, **changes})


def test_an_unknown_option_is_not_ignored():
    with pytest.raises(TypeError, match="did you mean 'standardize'"):
        bp.solve(A, b, standardise=True, **LP)
