"""Files that version 0.1.0 wrote from the data below must open whole for ever. Never write them again.

fit.result, path.result and cv.result hold L1 fits with an intercept, from dense.zarr. sparse.zarr is
compressed with zstd. Both stores have blocks of three columns.
"""

from pathlib import Path

import numpy as np
import pytest
import zarr
from sklearn.linear_model import Lasso

import bpiree_dist as bp

FOLDER = Path(__file__).parents[1] / "front" / "format_1"
A = np.fromfunction(lambda row, column: (row * row * (column + 1) + 3 * row + column**3) % 13 - 6, (12, 7))
B = np.column_stack([2 * A[:, 1] - A[:, 4] + np.arange(12) % 3, A[:, 6] + 5 - np.arange(12) % 2])
FEATURES, ROWS, TASKS = [f"g{j}" for j in range(7)], [f"s{i}" for i in range(12)], ["height", "mass"]
LAMS = [100.0, 30.0, 5.0]


def lasso(lam, rows=slice(None)):
    return Lasso(lam / 12, tol=1e-12, max_iter=100_000).fit(A[rows], B[rows])


def assert_whole(result, lam):
    truth = lasso(lam)
    np.testing.assert_allclose(result.x, truth.coef_.T, atol=1e-5)
    np.testing.assert_allclose(result.predict(FOLDER / "dense.zarr"), truth.predict(A), atol=1e-4)
    objective = ((truth.predict(A) - B) ** 2).sum() / 2 + lam * np.abs(truth.coef_).sum()
    assert result.objective == pytest.approx(objective) and result.lam == lam
    assert result.converged and result.optimality < 1e-5 and result.settings["penalty"] == "L1()"
    assert (result.feature_names, result.task_names) == (FEATURES, TASKS)
    assert result.history[-1].sweeps == result.sweeps and result.passes >= 1


def test_a_result():
    assert_whole(bp.load_result(FOLDER / "fit.result"), 30.0)


def test_a_path():
    for point, lam in zip(bp.load_result(FOLDER / "path.result"), LAMS, strict=True):
        assert_whole(point, lam)


def test_a_cross_validation():
    cv = bp.load_result(FOLDER / "cv.result")
    assert_whole(cv.best, LAMS[cv.best_index])
    assert cv.rule == "min" and cv.losses.shape == (3, 2, 2) and cv.best_index == cv.mean_loss.argmin()
    errors = lasso(5.0, rows=slice(3, None)).predict(A[:3]) - B[:3]
    np.testing.assert_allclose(cv.losses[2, 0], (errors**2).mean(axis=0) / 2, rtol=1e-3)


@pytest.mark.parametrize(("name", "values"), [("dense.zarr", A), ("sparse.zarr", A * (A > 2))])
def test_a_store(name, values):
    store = bp.open_matrix(FOLDER / name)
    bp.verify(store)
    np.testing.assert_array_equal(store.columns(np.arange(7)).dense(), values)
    np.testing.assert_allclose(store.known_moments(2)[0], values[:, 6:].mean(axis=0))
    assert store.edges.tolist() == [0, 3, 6, 7]


def test_the_dense_store_keeps_its_names_and_responses_and_is_plain_zarr():
    store = bp.open_matrix(FOLDER / "dense.zarr")
    assert (list(store.column_names), list(store.row_names), list(store.targets.names)) == (
        FEATURES,
        ROWS,
        TASKS,
    )
    np.testing.assert_array_equal(store.targets.values, B)
    np.testing.assert_array_equal(zarr.open_group(FOLDER / "dense.zarr", mode="r")["A"][:], A)
