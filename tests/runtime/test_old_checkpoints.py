"""Checkpoints of each format, left midway, must resume in every later version. Never write them again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import Lasso

import bpiree_dist as bp

A = np.fromfunction(lambda row, column: (row * row * (column + 1) + 3 * row + column**3) % 23 - 11, (30, 20))
B = np.column_stack([2 * A[:, 1] - A[:, 4] + np.arange(30) % 3, A[:, 6:14].sum(axis=1) - np.arange(30) % 2])
METHODS = {"working_set": bp.WorkingSet(pool_size=1), "bpiree": bp.BPIREe(blocks=3, schedule="random")}


def solve(name, checkpoint, **options):
    return bp.solve(
        A, B, penalty=bp.L1(), lam=30.0, tol=1e-9, method=METHODS[name], checkpoint=checkpoint, **options
    )


@pytest.mark.parametrize("folder", ["format_1", "format_2", "format_3"])
@pytest.mark.parametrize("name", METHODS)
def test_it_goes_on_from_where_it_stood(name, folder, tmp_path):
    sweeps = []
    result = solve(
        name,
        shutil.copytree(Path(__file__).parent / folder / name, tmp_path / name),
        callback=lambda state: sweeps.append(state.sweeps),
    )
    assert sweeps[0] > 1
    truth = Lasso(1.0, fit_intercept=False, tol=1e-12, max_iter=100_000).fit(A, B)
    np.testing.assert_allclose(result.predict(A), truth.predict(A), atol=1e-4)


def test_a_cross_validation_from_before_the_automatic_patience_resumes(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "format_2" / "cross_validation", tmp_path / "run")
    options = {"penalty": bp.L1(), "folds": 2, "method": METHODS["working_set"]}
    cv = bp.cross_validate(A, B, checkpoint=folder, **options)
    fresh = bp.cross_validate(A, B, **options)
    np.testing.assert_allclose(cv.losses, fresh.losses, rtol=1e-5)
    np.testing.assert_allclose(cv.path.criterion(), fresh.path.criterion(), rtol=1e-5)
    with pytest.raises(bp.InputError, match="without its folds"):
        cv.predict_out_of_fold(A)


def test_resamples_go_on_to_their_targets(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "format_3" / "stability", tmp_path / "run")
    options = {"penalty": bp.L1(), "nonzeros": 3, "resamples": 4, "method": METHODS["working_set"]}
    resumed = bp.stability_selection(A, B, checkpoint=folder, **options)
    np.testing.assert_array_equal(resumed.frequency, bp.stability_selection(A, B, **options).frequency)
