"""Each task has its own objective and status, and one that fails leaves the others whole."""

import pickle
import shutil
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import Lasso

import bpiree_dist as bp

pytestmark = pytest.mark.filterwarnings("ignore:The held-out")

CONVERGED, MAX_SWEEPS, SEPARABLE = bp.Status.CONVERGED, bp.Status.MAX_SWEEPS, bp.Status.SEPARABLE
RANDOM = np.random.default_rng(0)
A = RANDOM.standard_normal((60, 40))
B = A[:, :4] * [1, 2, 3, 4] + 0.1 * RANDOM.standard_normal((60, 4))
LAMS = [40.0, 20.0, 10.0, 5.0, 2.5]
# Task 1 uses every column, which a working set that starts from one cannot take in within a few sweeps.
UNEVEN = np.c_[A[:, 0], 5 * A.sum(axis=1), -A[:, 7]]
HURRIED = {"penalty": bp.L1(), "lams": LAMS, "max_sweeps": 4, "method": bp.WorkingSet(pool_size=1)}


def lasso_objectives(result, responses):
    residuals = A @ result.x + result.intercept - responses
    return 0.5 * (residuals**2).sum(axis=0) + result.lam * np.abs(result.x).sum(axis=0)


def test_objectives_are_those_of_each_task_with_the_penalty_at_zero():
    result = bp.solve(A, B, penalty=bp.Lp(0.5, eps=0.1), lam=3.0)
    truth = 0.5 * ((A @ result.x - B) ** 2).sum(axis=0) + 3.0 * np.sqrt(np.abs(result.x) + 0.1).sum(axis=0)
    np.testing.assert_allclose(result.objectives, truth, strict=True)
    assert result.objectives.sum() == pytest.approx(result.objective)
    assert list(result.statuses) == [CONVERGED] * 4


def test_a_vector_is_one_task():
    result = bp.solve(A, B[:, 0], penalty=bp.L1(), lam=3.0)
    assert result.objectives.tolist() == [result.objective] and list(result.statuses) == [CONVERGED]


@pytest.mark.parametrize(
    "options", [{"penalty": bp.Rows(bp.L1())}, {"penalty": bp.L1(), "method": bp.IRL1()}]
)
def test_tasks_that_are_solved_together_share_their_status(options):
    result = bp.solve(A, B, lam=30.0, **options)
    assert result.objectives is None and list(result.statuses) == [CONVERGED] * 4


def test_batches_on_disk_serve_a_path_its_file_and_its_pickle(tmp_path):
    many = np.tile(B, 100) * np.linspace(1, 2, 400)
    store = bp.convert(A, tmp_path / "A.zarr")
    path = bp.solve_path(store, many, penalty=bp.L1(), lams=LAMS, memory="400kB", out=tmp_path / "out")
    assert "tasks 1-" in path[0].history[0].stage
    for copy in (path, bp.load_result(tmp_path / "out"), pickle.loads(pickle.dumps(path))):
        for point in copy:
            np.testing.assert_allclose(point.objectives, lasso_objectives(point, many))


def test_a_loaded_path_keeps_its_objectives_within_the_budget(tmp_path, monkeypatch):
    monkeypatch.setattr("bpiree_dist.reports.loading.NEGLIGIBLE", 0)
    path = bp.solve_path(A, B, penalty=bp.L1(), lams=[1e3])
    nothing = path[0].x_sparse[:, np.zeros(20_000, int)]
    points = [replace(path[0], x_sparse=nothing, task_objectives=np.full(20_000, k + 0.5)) for k in range(30)]
    replace(path, results=points).save(tmp_path / "r")
    tracemalloc.start()
    loaded = bp.load_result(tmp_path / "r", memory="1MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e6 and [point.objectives[-1] for point in loaded] == [k + 0.5 for k in range(30)]


@pytest.mark.parametrize("copies", [1, 100])
def test_a_task_that_fails_leaves_the_others_their_whole_path(copies, tmp_path):
    responses = np.c_[UNEVEN, np.tile(UNEVEN[:, [2]], copies - 1)]
    with pytest.warns(bp.ConvergenceWarning, match="This is so of task 1\\."):
        path = bp.solve_path(A, responses, memory="600kB", out=tmp_path / "r", **HURRIED)
    assert ("tasks 1-" in path[0].history[0].stage) == (copies > 1)
    assert path.lams.tolist() == LAMS and path.early_stop is None
    for point, saved in zip(path, bp.load_result(tmp_path / "r"), strict=True):
        truth = Lasso(point.lam / 60, fit_intercept=False, tol=1e-12).fit(A, UNEVEN[:, [0, 2]]).coef_.T
        np.testing.assert_allclose(point.x[:, [0, -1]], truth, atol=1e-7)
        np.testing.assert_allclose(point.objectives, lasso_objectives(point, responses))
        assert list(point.statuses) == list(saved.statuses) == [CONVERGED, MAX_SWEEPS] + [CONVERGED] * copies
        assert point.status is MAX_SWEEPS


def test_statuses_and_objectives_come_back_from_a_checkpoint(tmp_path):
    responses = np.c_[UNEVEN, np.tile(UNEVEN[:, [2]], 99)]
    sweeps = []
    options = HURRIED | {"memory": "600kB", "checkpoint": tmp_path, "callback": sweeps.append}
    for _ in range(2):
        sweeps.clear()
        with pytest.warns(bp.ConvergenceWarning, match="This is so of task 1\\."):
            last = bp.solve_path(A, responses, **options)[-1]
    assert not sweeps and np.flatnonzero(last.statuses != CONVERGED).tolist() == [1]
    np.testing.assert_allclose(last.objectives, lasso_objectives(last, responses))


def test_a_choice_per_task_takes_each_from_its_own_point():
    responses = np.c_[B, np.random.default_rng(1).standard_normal(60)]
    best = bp.cross_validate(A, responses, penalty=bp.L1(), lams=LAMS, per_task=True, intercept=True).best
    assert len(set(best.lam)) > 1 and list(best.statuses) == [CONVERGED] * 5
    np.testing.assert_allclose(best.objectives, lasso_objectives(best, responses))


def test_a_choice_per_task_is_not_blamed_for_points_that_it_left():
    noise = 3 * np.random.default_rng(1).standard_normal(60)
    with pytest.warns(bp.ConvergenceWarning):
        cv = bp.cross_validate(A, np.c_[A[:, 0], noise], per_task=True, **HURRIED | {"lams": [500, 30, 0.1]})
    assert cv.best_index.tolist() == [2, 0] and list(cv.path[2].statuses) == [CONVERGED, MAX_SWEEPS]
    assert cv.best.converged and cv.best.optimality < 1e-8 and cv.best.message == CONVERGED.message


def test_only_a_task_without_a_minimum_is_separable():
    labels = np.random.default_rng(2).random((60, 3)) < 0.5
    marked = np.c_[labels[:, 1] * (np.arange(60) < 20), A[:, :3]]
    options = {"loss": "logistic", "intercept": True, "penalty_factor": [0, 1, 1, 1]}
    with pytest.warns(bp.ConvergenceWarning, match="Rows of task 1 are separable"):
        result = bp.solve(marked, labels, penalty=bp.L1(), lam=0.02, **options)
    assert list(result.statuses) == [CONVERGED, SEPARABLE, CONVERGED] and result.status is SEPARABLE


@pytest.mark.parametrize("version", [2, 3])
def test_finished_batches_of_each_checkpoint_format(version, tmp_path):
    """Format 2 kept objectives in a cross-validation alone, and no statuses. Never write these again."""
    folder = shutil.copytree(Path(__file__).parents[1] / f"runtime/format_{version}/finished", tmp_path / "c")
    design = np.fromfunction(lambda row, column: (row * row * (column + 1) + column**3) % 23 - 11, (30, 8))
    responses = design[:, :2] + np.arange(30)[:, None] % [3, 17]
    options = {"penalty": bp.L1(), "lams": [900.0, 90.0, 9.0], "callback": pytest.fail}
    last = bp.solve_path(design, responses, checkpoint=folder / "path", **options)[-1]
    best = bp.cross_validate(design, responses, checkpoint=folder / "cv", per_task=True, **options).best
    assert (last.objectives is None) == (version == 2)
    assert list(last.statuses) == list(best.statuses) == [CONVERGED] * 2
    truth = 0.5 * ((design @ best.x - responses) ** 2).sum(axis=0) + best.lam * np.abs(best.x).sum(axis=0)
    np.testing.assert_allclose(best.objectives, truth)
