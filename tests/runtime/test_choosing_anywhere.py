"""A comparison of penalties, with gaps, a score and patience, on workers and across a checkpoint."""

import itertools
import warnings

import numpy as np
import pytest

import bpiree_dist as bp


@pytest.fixture(scope="module")
def compare(data):
    B = np.where(np.random.default_rng(0).random(data.B.shape) < 0.2, np.nan, data.B + 1)[:, :2]
    B = B + np.random.default_rng(1).normal(size=B.shape) * B[~np.isnan(B)].std() / 4
    options = {"penalty": [bp.Lp(0.5), bp.L1()], "score": lambda y, z: -np.abs(y - z).mean(), "patience": 2}
    options |= {"drop_missing": "per_task", "intercept": True, "folds": 2, "n_lams": 4, "lam_min_ratio": 0.4}
    options["method"] = bp.WorkingSet(pool_size=50)
    return lambda **changes: bp.cross_validate(data.store, B, **options | changes)


@pytest.fixture(scope="module")
def expected(compare):
    cv = compare(threads=1)
    for one in cv.compared:
        assert len(one.path) > 4 and "patience" in one.path.early_stop
    return cv


def assert_same(cv, expected):
    for ours, theirs in zip(cv.compared, expected.compared, strict=True):
        np.testing.assert_allclose(ours.scores, theirs.scores, rtol=1e-7)
        np.testing.assert_allclose(ours.best.x, theirs.best.x, atol=1e-7)
        assert ours.path.early_stop == theirs.path.early_stop


def test_on_threads_and_workers(compare, expected, farm):
    assert_same(compare(threads=3), expected)
    assert_same(compare(client=farm.resize(2)), expected)


def test_stopped_again_and_again(compare, expected, tmp_path):
    calls = itertools.count(1)
    with warnings.catch_warnings(category=bp.ConvergenceWarning, action="ignore"):
        for _ in range(4):
            stopped = compare(checkpoint=tmp_path, callback=lambda state: next(calls) % 3 == 0)
    assert sum(len(one.path) for one in stopped.compared) < sum(len(one.path) for one in expected.compared)
    assert_same(compare(checkpoint=tmp_path, out=tmp_path / "cv.result"), expected)
    assert_same(bp.load_result(tmp_path / "cv.result"), expected)
    for changes, words in [({"score": "r2"}, "score was"), ({"penalty": [bp.Lp(0.5)]}, "list of penalties")]:
        with pytest.raises(bp.CheckpointError, match=words):
            compare(checkpoint=tmp_path, **changes)
