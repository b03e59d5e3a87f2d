"""Files of result format 3, made from the data below, must open whole for ever. Never write them again.

The path ran under max_sweeps=4 and WorkingSet(pool_size=1), which is too little for task 1.
"""

from pathlib import Path

import numpy as np

import bpiree_dist as bp

FOLDER = Path(__file__).parent / "format_3"
A = np.fromfunction(lambda row, column: (row * row * (column + 1) + row * column**3) % 53 - 26, (50, 40))
B = np.column_stack([A[:, 1], A @ np.cos(np.arange(40))])


def objectives_of(result):
    return 0.5 * ((A @ result.x - B) ** 2).sum(axis=0) + result.lam * np.abs(result.x).sum(axis=0)


def test_a_path_with_a_task_that_failed():
    path = bp.load_result(FOLDER / "path.result")
    assert path.lams.tolist() == [1e6, 100, 10]
    assert [status.value for status in path[0].statuses] == ["converged", "converged"]
    assert [status.value for status in path[2].statuses] == ["converged", "max_sweeps"]
    for point in path:
        np.testing.assert_allclose(point.objectives, objectives_of(point))


def test_a_choice_per_task():
    best = bp.load_result(FOLDER / "cv.result").best
    np.testing.assert_allclose(best.objectives, objectives_of(best))


def test_a_refit_with_its_standard_errors():
    refit = bp.load_result(FOLDER / "refit.result")
    columns = A[:, refit.x != 0]
    x, [squares], *_ = np.linalg.lstsq(columns, B[:, 1])
    errors = np.sqrt(squares / (50 - 3) * np.linalg.inv(columns.T @ columns).diagonal())
    np.testing.assert_allclose(refit.x[refit.x != 0], x)
    np.testing.assert_allclose(refit.standard_errors_ignoring_selection[refit.x != 0], errors)
    np.testing.assert_allclose(refit.explained, 1 - squares / (B[:, 1] @ B[:, 1]))


def test_the_losses_of_a_path_and_the_fits_of_its_folds():
    cv = bp.load_result(FOLDER / "folds.result")
    np.testing.assert_allclose(cv.path.losses, ((cv.path.predict(A) - B) ** 2).sum(axis=1) / 2)
    assert cv.path.sizes.tolist() == [
        point.x.reshape(20, 2, 2).any(axis=1).sum(axis=0).tolist() for point in cv.path
    ]
    halved_squares = (cv.predict_out_of_fold(A) - B) ** 2 / 2
    np.testing.assert_allclose(
        [halved_squares[fold.test_rows].mean() for fold in cv.folds], cv.at_best(cv.losses)
    )


def test_a_stability_selection():
    stable = bp.load_result(FOLDER / "stability.result")
    assert stable.resamples == 4 and stable.frequency[1, 0] == 1
    np.testing.assert_allclose(stable.frequency.sum(axis=0), stable.mean_selected)
    np.testing.assert_allclose(stable.false_selections(1.0), stable.mean_selected**2 / 40)
