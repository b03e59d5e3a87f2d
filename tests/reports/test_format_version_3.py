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
