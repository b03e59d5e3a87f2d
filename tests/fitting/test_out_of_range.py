"""A problem with no minimum, or with numbers out of range, gets an error that names the cause."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import LeaveOneOut

import bpiree_dist as bp

RNG = np.random.default_rng(0)
A = RNG.standard_normal((60, 10))
Y = A[:, 0] + 0.3 * RNG.standard_normal(60)
COUNTS = RNG.poisson(np.exp(Y))
POISSON = {"penalty": bp.L1(), "loss": "poisson", "intercept": True}


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (bp.solve, {"lam_ratio": 1e308}, "lam_ratio is out of range"),
        (bp.solve, {"lam_ratio": 5e-324}, "lam_ratio is out of range"),
        (bp.solve, {"lam": 1e308}, "lam is out of range"),
        (bp.solve, {"lam": 10**400}, "lam must be a finite number"),
        (bp.solve, {"lam_ratio": 1e199, "sample_weight": np.full(60, 1e120)}, "λ overflows"),
        (bp.solve, {"lam": 1, "tol": 1e308}, "tol must be .* at most 1,"),
        (bp.solve, {"lam": 1, "threads": 10**12}, "threads must be at most"),
        (bp.solve, {"lam": 1, "sample_weight": np.full(60, 1e308)}, "sample_weight is out of range"),
        (bp.solve, {"lam": 1, "sample_weight": np.full(60, 1e-320)}, "sample_weight is out of range"),
        (bp.solve, {"lam": 1, "penalty_factor": np.full(10, 1e308)}, "penalty_factor .* out of range"),
        (bp.solve, {"lam": 1, "offset": 1e308}, "offset is out of range"),
        (bp.solve, {"lam": 1, "x0": np.full(10, 1e308)}, "x0 is out of range"),
        (bp.solve, {"lam": 1, "penalty": bp.Rows(bp.Log(1e-320))}, "Log's eps is out of range"),
        (bp.solve, {"lam": 1, "loss": bp.Cauchy(1e308)}, "Cauchy's scale is out of range"),
        (bp.solve_path, {"n_lams": 10**12}, "n_lams must be at most"),
        (bp.solve_path, {"lam_min_ratio": 5e-324}, "lam_min_ratio is out of range"),
        (bp.solve_path, {"lams": [1e308, 1]}, "lams is out of range"),
        (bp.cross_validate, {"n_lams": 10**12}, "n_lams must be at most"),
        (bp.cross_validate, {"folds": 10**12}, "folds=1000000000000 is more than"),
        (bp.cross_validate, {"penalty": [bp.L1(), bp.MCP(1e308)]}, "MCP's gamma is out of range"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_numbers_out_of_range(function, options, message):
    with pytest.raises(bp.InputError, match=message):
        function(A, Y, **{"penalty": bp.L1()} | options)


@pytest.mark.parametrize("folds", [100_000, LeaveOneOut()])
def test_folds_beyond_the_budget_are_refused_before_they_are_drawn(folds):
    tall = RNG.standard_normal((100_000, 2))
    with pytest.raises(bp.InputError, match=r"100,000 folds .* use fewer folds"):
        bp.cross_validate(tall, tall[:, 0], penalty=bp.L1(), folds=folds, memory="1GB")


@pytest.mark.parametrize(
    ("function", "keyword", "meant"),
    [(bp.solve, "lamda", "lam"), (bp.solve_path, "nlams", "n_lams"), (bp.cross_validate, "fold", "folds")],
)
def test_an_unknown_keyword_is_named_before_all_else(function, keyword, meant):
    with pytest.raises(TypeError, match=f"'{keyword}'; did you mean '{meant}'"):
        function("absent.csv", penalty=bp.L1(), **{keyword: 3})


@pytest.mark.parametrize(
    ("B", "options", "message"),
    [
        (0 * COUNTS, {}, "the counts are all zero"),
        (0 * COUNTS, {"method": bp.BPIREe()}, "the counts are all zero"),
        (COUNTS, {"sample_weight": COUNTS == 0}, "the counts are all zero"),
        (pd.DataFrame({"falls": COUNTS, "fits": 0}), {}, "the counts of task 'fits' are all zero"),
        (np.c_[COUNTS, np.where(COUNTS, np.nan, 0)], {"drop_missing": "per_task"}, "of task 1 are all zero"),
        (0 * COUNTS, {"intercept": False, "covariates": np.ones(60)}, "all rows are separable"),
        (0 * COUNTS, {"loss": "logistic"}, "two classes"),
        (0 * COUNTS, {"loss": "multinomial"}, "two classes or more"),
        (np.c_[np.exp(Y), 0 * Y], {"loss": "cox", "intercept": False}, "no events"),
    ],
)
def test_responses_that_leave_no_minimum(B, options, message):
    with pytest.raises(bp.InputError, match=message):
        bp.solve(A, B, lam=0.1, **POISSON | options)


def test_a_fold_without_counts_is_named_and_spares_the_other_task(caplog):
    traits = pd.DataFrame({"falls": COUNTS, "fits": np.arange(60) == 0})
    options = POISSON | {"lams": [1, 0.1, 1e-4], "folds": 3}
    cv = bp.cross_validate(A, traits.astype(float), per_task=True, **options)
    assert "the counts of task 'fits' are all zero in the training rows of a fold" in caplog.text
    np.testing.assert_allclose(cv.losses[:, :, :1], bp.cross_validate(A, COUNTS, **options).losses)
