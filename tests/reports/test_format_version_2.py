"""Files of result format 2, made from the data below, must open whole for ever. Never write them again."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers.models import assert_stationary

import bpiree_dist as bp

FOLDER = Path(__file__).parent / "format_2"
A = np.fromfunction(lambda row, column: (row * row * (column + 1) + 3 * row + column**3) % 13 - 6, (24, 7))
COVARIATES = pd.DataFrame({"age": np.arange(24) % 5, "site": ["north", "south", "south"] * 8})
B = np.column_stack([2 * A[:, 1] - A[:, 4] + np.arange(24) % 3, A[:, 6] + COVARIATES.age - np.arange(24) % 2])
SURVIVAL = np.column_stack([20 + A[:, 2] + np.arange(24) % 7, np.arange(24) % 4 > 0])
CALLS = {
    "cox.result": lambda **more: bp.solve(A, SURVIVAL, loss="cox", penalty=bp.L1(), lam=0.3, **more),
    "path.result": lambda **more: bp.solve_path(A, B, penalty=bp.L1(), lams=[100, 5], **more),
    "cv.result": lambda **more: bp.cross_validate(
        A,
        B,
        covariates=COVARIATES,
        penalty=[bp.ElasticNet(0.5), bp.L1()],
        lams=[100, 30, 10],
        folds=[(np.arange(16), np.arange(16, 24))],
        score="r2",
        **more,
    ),
}


def test_a_survival_fit():
    fit = bp.load_result(FOLDER / "cox.result")
    assert_stationary(A, SURVIVAL, fit, bp.L1(), "cox")
    np.testing.assert_allclose(fit.predict_survival(A), CALLS["cox.result"]().predict_survival(A), atol=1e-6)


def test_a_path():
    path = bp.load_result(FOLDER / "path.result")
    assert path.lams.tolist() == [100, 5]
    for point in path:
        assert_stationary(A, B, point, bp.L1())


@pytest.mark.filterwarnings("ignore:The held-out")
def test_a_comparison_with_covariates():
    saved, fresh = bp.load_result(FOLDER / "cv.result"), CALLS["cv.result"]()
    for old, new in zip(saved.compared, fresh.compared, strict=True):
        np.testing.assert_allclose(old.scores, new.scores, atol=1e-6)
        predictions = [cv.predict(A, covariates=COVARIATES) for cv in (old, new)]
        np.testing.assert_allclose(*predictions, atol=1e-6)


def test_tasks_have_no_objectives_of_their_own_and_share_the_status():
    point = bp.load_result(FOLDER / "path.result")[1]
    assert point.objectives is None and list(point.statuses) == [bp.Status.CONVERGED] * 2
