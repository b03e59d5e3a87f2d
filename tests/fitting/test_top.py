"""`top` and `predict` with many tasks, against dense NumPy. Whole numbers make ties exact and common."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers.front import made_result

import bpiree_dist as bp
from bpiree_dist.model.result import ColumnMeans


def counts(shape, density, seed, lowest=1):
    rng = np.random.default_rng(seed)
    return rng.integers(lowest, 4, shape) * (rng.random(shape) < density) * 1.0


def ranked(z, k, seen=False):
    z = np.pad(np.where(seen, -np.inf, z), [(0, 0), (0, k)], constant_values=-np.inf)
    items = np.argsort(-z, axis=1, kind="stable")[:, :k]
    scores = np.take_along_axis(z, items, axis=1)
    return np.where(scores > -np.inf, items, -1), scores


def assert_ranked(found, *truth):
    for pair in zip(found, ranked(*truth), strict=True):
        np.testing.assert_array_equal(*pair, strict=True)


A = counts((40, 333), 0.05, seed=0) * (np.arange(40) != 3)[:, None]
X = counts((333, 333), 0.1, seed=1, lowest=-3) * (np.arange(333) % 5 > 0)[:, None]
NAMES = [f"film{column}" for column in range(333)]
RESULT = made_result(X, intercept=np.arange(333) % 2 * 1.0)
Z = A @ X + RESULT.intercept


def saved(folder):
    sp.save_npz(folder / "A.npz", sp.csr_array(A))
    return folder / "A.npz"


FORMS = {
    "array": lambda _: A,
    "int8": lambda _: A.astype(np.int8),
    "sparse": lambda _: sp.csr_array(A),
    "frame": lambda _: pd.DataFrame(A),
    "file": saved,
    "store": lambda folder: bp.convert(A, folder / "A.zarr", block_columns=200),
    "compressed": lambda folder: bp.convert(A, folder / "A.zarr", compression="zstd"),
    "sparse store": lambda folder: bp.convert(sp.csc_array(A), folder / "A.zarr"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_under_any_budget(form, tmp_path):
    given = FORMS[form](tmp_path)
    assert_ranked(RESULT.top(given, 3), Z, 3)
    assert_ranked(RESULT.top(given, 2, exclude_seen=True, memory="300kB"), Z, 2, A != 0)
    np.testing.assert_array_equal(RESULT.predict(given, memory="300kB"), Z)


@pytest.mark.parametrize("k", [1, 5, 50, 333, 400])
def test_ties_go_to_the_lowest_task_and_short_rows_are_filled_up(k):
    assert_ranked(RESULT.top(sp.csc_array(A), k, exclude_seen=True), Z, k, A != 0)


def test_a_row_that_has_seen_nearly_everything():
    keen = np.ones((2, 333))
    keen[0, 332] = 0
    items, scores = RESULT.top(keen, 2, exclude_seen=True)
    assert items.tolist() == [[332, -1], [-1, -1]] and np.isneginf(scores[items < 0]).all()


def test_a_model_of_no_features_or_of_one_task():
    assert_ranked(made_result(np.zeros((333, 4))).top(A, 2), np.zeros((40, 1)) + np.arange(4) + 0.5, 2)
    assert_ranked(made_result(X[:, 0]).top(sp.csr_array(A), 2), A @ X[:, :1] + 0.5, 2)


def test_seen_tasks_are_found_by_name(caplog):
    tasks = [300, 5, 7, 10, 6]
    named = made_result(
        X[:, [*tasks, 0]], feature_names=NAMES, task_names=[*(NAMES[k] for k in tasks), "new"]
    )
    truth = A @ named.x + named.intercept, 6, np.c_[A[:, tasks] != 0, np.zeros(40)]
    frame = pd.DataFrame(A, columns=NAMES).iloc[:, ::-1]
    assert_ranked(named.top(frame, 6, exclude_seen=True), *truth)
    assert "no column for 1 of the tasks" in caplog.text
    assert_ranked(named.top(A, 6, exclude_seen=True), *truth)  # its columns are the model's features
    square = replace(RESULT, feature_names=NAMES)
    assert_ranked(square.top(frame.assign(note="text"), 4, exclude_seen=True), Z, 4, A != 0)


def test_a_gap_is_filled_for_the_score_and_is_not_seen():
    means = ColumnMeans(np.arange(333), np.full(333, 2.0))
    holed = np.where(counts(A.shape, 0.3, seed=5) > 0, np.nan, A)
    z = np.nan_to_num(holed, nan=2.0) @ X + RESULT.intercept
    for given in (holed, sp.csr_array(holed)):
        assert_ranked(replace(RESULT, impute="mean", means=means).top(given, 9, True), z, 9, holed > 0)


def test_offsets_and_covariates_count_in_a_cross_validation():
    rng = np.random.default_rng(0)
    design, offset, responses = rng.standard_normal((3, 40, 6))
    age = rng.standard_normal((40, 1))
    rows = {"offset": offset, "covariates": age}
    cv = bp.cross_validate(design, responses + design + age, penalty=bp.L1(), n_lams=5, folds=2, **rows)
    items, scores = ranked(design @ cv.best.x + age @ cv.best.covariate_coefficients + offset, 3)
    found = cv.top(design, 3, memory="20kB", **rows)
    np.testing.assert_array_equal(found[0], items)
    np.testing.assert_allclose(found[1], scores)


@pytest.mark.parametrize(
    ("result", "given", "arguments", "cause"),
    [
        (RESULT, A, (0,), "k must be a whole number"),
        (RESULT, A, (2, "no"), "exclude_seen must be True or False"),
        (RESULT, np.where(A == 3, np.inf, A), (2,), "holds inf at row"),
        (RESULT, np.full_like(A, 1e308), (2,), "overflow"),
        (made_result(X[:, :9]), A, (2, True), "9 tasks and 333 features"),
        (
            made_result(X[:, :2], feature_names=NAMES, task_names=["a", "b"]),
            A,
            (2, True),
            "none of the tasks",
        ),
        (
            made_result(X[:, :2], feature_names=NAMES, task_names=["film1"] * 2),
            A,
            (2, True),
            "repeats 'film1'",
        ),
    ],
)
def test_what_cannot_be_ranked_is_refused(result, given, arguments, cause):
    with pytest.raises(bp.InputError, match=cause):
        result.top(given, *arguments)


def test_many_tasks_from_a_file_stay_within_the_budget(tmp_path, monkeypatch):
    monkeypatch.setattr("bpiree_dist.reports.loading.NEGLIGIBLE", 0)
    x = np.tile(counts((50, 1000), 0.6, seed=2), 30)  # 11 MB as a sparse matrix
    rows = counts((3, 50), 0.5, seed=3)
    replace(made_result(x[:, :1]), x_sparse=sp.csc_array(x), is_vector=False).save(tmp_path / "r")
    result = bp.load_result(tmp_path / "r", memory="1MB")
    tracemalloc.start()
    z = result.predict(rows, memory="8MB")
    best = result.top(rows, 4, memory="8MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(z, rows @ x + 0.5)
    assert_ranked(best, z, 4)
    assert peak < 8e6
