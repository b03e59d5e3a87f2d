"""Targets, resamples and refits give the same answer from a store, on workers and across a checkpoint."""

import warnings

import numpy as np
import pytest
from helpers.truth import regression

import bpiree_dist as bp

A, B, _ = regression(q=96, t=2, k=3, rho=0.6, noise=0.3)
JOBS = {
    "noise": (bp.solve, {"noise": 0.35}, lambda result: result.x),
    "nonzeros": (bp.solve, {"nonzeros": 5}, lambda result: result.x),
    "stability": (bp.stability_selection, {"nonzeros": 4, "resamples": 6}, lambda stable: stable.frequency),
    "folds": (bp.cross_validate, {"n_lams": 6, "folds": 3}, lambda cv: cv.predict_out_of_fold(A)),
}


@pytest.mark.parametrize("job", JOBS)
def test_the_answer_is_the_same(job, farm, tmp_path):
    function, options, answer = JOBS[job]
    options = options | {"penalty": bp.Lp(0.5), "intercept": True, "method": bp.WorkingSet(pool_size=6)}
    store = bp.convert(A, tmp_path / "A", block_columns=16)
    whole = function(A, B, threads=1, **options)
    with warnings.catch_warnings(action="ignore"):
        stopped = function(
            store, B, checkpoint=tmp_path / "run", callback=lambda state: state.sweeps > 1, **options
        )
    assert getattr(stopped, "best", getattr(stopped, "fit", stopped)).sweeps == 2
    for where in ({"client": farm.resize(2)}, {"checkpoint": tmp_path / "run"}):
        np.testing.assert_allclose(answer(function(store, B, **where, **options)), answer(whole), atol=1e-7)


def test_a_checkpoint_knows_its_target_and_its_patience(tmp_path):
    bp.solve(A, B, penalty=bp.L1(), nonzeros=3, checkpoint=tmp_path / "one")
    with pytest.raises(bp.CheckpointError, match="noise or nonzeros"):
        bp.solve(A, B, penalty=bp.L1(), nonzeros=4, checkpoint=tmp_path / "one")
    bp.cross_validate(A, B, penalty=bp.L1(), checkpoint=tmp_path / "folds")
    with pytest.raises(bp.CheckpointError, match="patience"):
        bp.cross_validate(A, B, penalty=bp.L1(), patience=None, checkpoint=tmp_path / "folds")


def test_a_refit_runs_on_workers(farm, tmp_path):
    store = bp.convert(A, tmp_path / "A", block_columns=16)
    fit = bp.solve(store, B[:, 0], penalty=bp.L1(), nonzeros=4)
    result = fit.refit(store, B[:, 0], client=farm.resize(2))
    np.testing.assert_allclose(result.x[fit.x != 0], np.linalg.lstsq(A[:, fit.x != 0], B[:, 0])[0])
