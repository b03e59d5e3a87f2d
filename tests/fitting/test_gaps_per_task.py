"""drop_missing="per_task" equals a separate fit of each task on its own rows."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers.truth import regression
from sklearn.model_selection import KFold

import bpiree_dist as bp

A, WHOLE, _ = regression(n=90, q=80, t=4, noise=1.0)
A = A + 1.0
RNG = np.random.default_rng(1)
KNOWN = RNG.random(WHOLE.shape) > 0.3
KNOWN[:, 2], KNOWN[:, 3], KNOWN[5] = KNOWN[:, 0], True, False
WEIGHTS = RNG.uniform(0.5, 2, 90)
RESPONSES = {"logistic": np.sign(WHOLE), "poisson": np.round(np.exp(WHOLE / 4))}
PER_TASK = {"drop_missing": "per_task", "intercept": True}


def with_gaps(loss="squared"):
    return np.where(KNOWN, RESPONSES.get(loss, WHOLE + 3), np.nan)


@pytest.mark.parametrize("pool_size", [None, 10])
@pytest.mark.parametrize(
    ("loss", "penalty", "lam"),
    [
        ("squared", bp.L1(), 8),
        ("squared", bp.Lp(0.5), 12),
        ("squared", bp.Groups(bp.L1(), 4), 8),
        ("huber", bp.L1(), 5),
        ("logistic", bp.L1(), 0.04),
        ("poisson", bp.L1(), 0.1),
    ],
    ids=str,
)
def test_it_equals_separate_fits(loss, penalty, lam, pool_size):
    options = {"penalty": penalty, "loss": loss, "lam": lam, "standardize": True, "intercept": True}
    options["method"], B = bp.WorkingSet(pool_size=pool_size), with_gaps(loss)
    result = bp.solve(A, B, sample_weight=WEIGHTS, drop_missing="per_task", **options)
    alone = [
        bp.solve(A[own], B[own, k], sample_weight=WEIGHTS[own], **options) for k, own in enumerate(KNOWN.T)
    ]
    assert all(fit.nonzeros for fit in alone)
    np.testing.assert_allclose(result.x.T, [fit.x for fit in alone], atol=1e-6)
    np.testing.assert_allclose(result.intercept, [fit.intercept for fit in alone], atol=1e-5)
    assert result.objective == pytest.approx(sum(fit.objective for fit in alone), rel=1e-9)


@pytest.mark.parametrize("pool_size", [None, 10])
def test_folds_and_covariates_keep_to_each_tasks_rows(pool_size):
    B, splits = with_gaps(), list(KFold(3).split(A))
    table = pd.DataFrame({"age": RNG.normal(size=90), "site": np.where(KNOWN[:, 1], "north", "south")})
    options = {"penalty": bp.L1(), "lams": [20, 8, 3, 0.5], "score": "r2", "intercept": True}
    options["method"] = bp.WorkingSet(pool_size=pool_size)
    cv = bp.cross_validate(
        A, B, folds=splits, covariates=table, drop_missing="per_task", per_task=True, **options
    )
    for k, own in enumerate(KNOWN.T):
        folds = [tuple(np.isin(np.flatnonzero(own), rows) for rows in split) for split in splits]
        alone = bp.cross_validate(
            A[own], B[own, k], folds=folds, covariates=table[own], match="position", **options
        )
        np.testing.assert_allclose(cv.losses[:, :, k], alone.losses[:, :, 0], rtol=1e-5)
        np.testing.assert_allclose(cv.scores[:, :, k], alone.scores[:, :, 0], atol=1e-5)
        expected = alone.predict(A[own], covariates=table[own].reset_index(drop=True))
        np.testing.assert_allclose(cv.predict(A, covariates=table)[own, k], expected, atol=1e-5)


@pytest.mark.parametrize("kind", ["sparse", "bytes", "store"])
def test_one_pass_serves_all_tasks_on_any_matrix(kind, tmp_path):
    G = np.random.default_rng(2).binomial(2, 0.1, (90, 700)).astype(np.int8)
    G[:, 7] = ~KNOWN[:, 0]  # constant on the rows of task 0
    B = np.where(KNOWN, G[:, :8] @ RNG.normal(size=(8, 4)) + WHOLE / 10, np.nan)
    given = {"sparse": sp.csc_array(G), "bytes": G}.get(kind)
    given = bp.convert(G, tmp_path / "G.zarr", block_columns=128) if given is None else given
    options = {"penalty": bp.L1(), "lam": 4, "standardize": True, "method": bp.WorkingSet(pool_size=30)}
    result = bp.solve(given, B, **PER_TASK, **options)
    alone = [bp.solve(G[own], B[own, k], intercept=True, **options) for k, own in enumerate(KNOWN.T)]
    assert result.objective == pytest.approx(sum(fit.objective for fit in alone), rel=1e-9)
    assert result.x[7, 0] == 0 and result.sweeps <= max(fit.sweeps for fit in alone) + 1


def test_many_tasks_in_batches():
    A, B, _ = regression(n=300, q=40, t=60, noise=1.0)
    B[np.random.default_rng(3).random(B.shape) < 0.2] = np.nan
    options = {"penalty": bp.L1(), "lam_ratio": 0.1, "threads": 1, **PER_TASK}
    result = bp.solve(A, B, memory="1MB", **options)
    assert "tasks" in result.history[-1].stage
    np.testing.assert_allclose(result.x, bp.solve(A, B, **options).x, atol=1e-7)


def test_a_row_without_its_time_or_event_is_left_out_of_cox():
    B = np.c_[np.exp(-WHOLE[:, 0]), WEIGHTS > 1]
    B[0, 0] = B[1, 1] = np.nan
    options = {"penalty": bp.L1(), "loss": "cox", "lam": 0.1}
    result = bp.solve(A, B, drop_missing="per_task", **options)
    np.testing.assert_allclose(result.x, bp.solve(A[2:], B[2:], **options).x, atol=1e-7)


def test_what_cannot_be_honoured_is_named():
    B = pd.DataFrame(with_gaps("logistic"), columns=list("abcd"))
    with pytest.raises(bp.InputError, match="Rows"):
        bp.cross_validate(A, B, penalty=[bp.L1(), bp.Rows(bp.L1())], **PER_TASK)
    with pytest.raises(bp.InputError, match="default method"):
        bp.solve(A, B, penalty=bp.L1(), lam=1, method=bp.BPIREe(), **PER_TASK)
    B["b"] = np.where(np.arange(90) < 3, B["d"], np.nan)
    with pytest.raises(bp.InputError, match="no test row, of task 'b', which has 3 in all"):
        bp.cross_validate(A, B, penalty=bp.L1(), **PER_TASK)
    B["b"] = np.r_[1.0, np.full(40, np.nan), np.full(49, -1.0)]
    with pytest.raises(bp.InputError, match=r"class 1\.0 of task 'b', which has 1 row"):
        bp.cross_validate(A, B, penalty=bp.L1(), loss="logistic", **PER_TASK)
