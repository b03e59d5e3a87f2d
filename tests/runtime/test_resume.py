"""Runs that are cut short go on to the undisturbed answer."""

import signal
import sys

import numpy as np
import pytest
from helpers.farm import FLAGS, METHODS, assert_same_answer, fork, sparse_regression

import bpiree_dist as bp
from bpiree_dist.cli import main
from bpiree_dist.runtime.checkpoint_file import read_checkpoint


class Crash(Exception):
    pass


def crash_after_every_sweep(function, *arguments, **options):
    """Returns the outcome and how many runs it took."""
    reached = []

    def crash(state):
        if not reached or state.sweeps > reached[-1]:
            reached.append(state.sweeps)
            raise Crash

    while True:
        try:
            outcome = function(
                *arguments, callback=crash, checkpoint_every=0, threads=1 + len(reached) % 3, **options
            )
        except Crash:
            continue
        assert len(reached) > 1
        return outcome


@pytest.mark.parametrize("method", METHODS)
def test_a_solve_resumes_from_every_sweep(data, tmp_path, method):
    expected = bp.solve(data.store, data.B, **METHODS[method])
    result = crash_after_every_sweep(bp.solve, data.store, data.B, checkpoint=tmp_path, **METHODS[method])
    assert_same_answer(result, expected)
    assert [sweep.sweeps for sweep in result.history] == [sweep.sweeps for sweep in expected.history]
    again = bp.solve(data.store, data.B, checkpoint=tmp_path, **METHODS[method])
    assert_same_answer(again, expected)
    assert again.sweeps == expected.sweeps


def test_a_path_and_a_cross_validation_resume_from_every_sweep(data, tmp_path):
    options = {"penalty": bp.Lp(0.5), "n_lams": 12, "intercept": True, "method": bp.WorkingSet(pool_size=8)}
    expected = bp.cross_validate(data.store, data.B, folds=3, **options)
    found = crash_after_every_sweep(
        bp.cross_validate, data.store, data.B, folds=3, checkpoint=tmp_path / "cv", **options
    )
    assert_same_answer(found.best, expected.best)
    np.testing.assert_allclose(found.losses, expected.losses, rtol=1e-9)
    path = crash_after_every_sweep(bp.solve_path, data.store, data.B, checkpoint=tmp_path / "path", **options)
    expected_path = bp.solve_path(data.store, data.B, **options)
    np.testing.assert_allclose([x.objective for x in path], [x.objective for x in expected_path], rtol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_a_run_that_hit_its_limit_goes_on_and_other_options_are_refused(data, tmp_path, method):
    options = {**METHODS[method], "checkpoint": tmp_path}
    with pytest.warns(bp.ConvergenceWarning):
        bp.solve(data.store, data.B, max_sweeps=1, **options)
    with pytest.raises(bp.CheckpointError, match=r"lam was 0\.\d+ and is now 0\.03"):
        bp.solve(data.store, data.B, **{**options, "lam": 0.03})
    result = bp.solve(data.store, data.B, memory="3GB", **options)
    assert_same_answer(result, bp.solve(data.store, data.B, **METHODS[method]))


def test_batches_of_tasks_resume_under_another_budget(tmp_path):
    A, B = sparse_regression(n=100, q=200, tasks=300, nonzeros=2)
    options = {**METHODS["working-set"], "checkpoint": tmp_path}

    def crash(state):
        if "tasks" in state.stage and "tasks 1-" not in state.stage:
            raise Crash

    with pytest.raises(Crash):
        bp.solve(A, B, memory="2MB", callback=crash, **options)
    assert_same_answer(bp.solve(A, B, **options), bp.solve(A, B, **METHODS["working-set"]))


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("method", "name", "moment", "count", "workers"),
    [
        ("working-set", "SIGKILL", "write", 3, 0),
        ("working-set", "SIGTERM", "job", 2, 0),
        ("bpiree", "SIGINT", "job", 20, 0),
        ("bpiree", "SIGKILL", "job", 20, 1),
        ("working-set", "SIGKILL", "job", 2, 1),
    ],
)
def test_the_same_command_resumes_after_a_signal(farm, data, tmp_path, method, name, moment, count, workers):
    command = [
        "solve",
        *data.files,
        *FLAGS[method].split(),
        "--out",
        str(tmp_path / "result"),
        "--no-progress",
    ]
    command += [
        "--checkpoint",
        str(tmp_path / "run"),
        "--checkpoint-every",
        "0" if name == "SIGKILL" else "3600",
    ]
    run = fork("run_until_signalled", name, moment, count, [*command, "--threads", "1"], tmp_path / "errors")
    run.join()
    assert run.exitcode == (-signal.SIGKILL if name == "SIGKILL" else 128 + getattr(signal, name))
    assert "Traceback" not in (tmp_path / "errors").read_text()
    _, saved = read_checkpoint(tmp_path / "run" / "checkpoint.npz")
    farm.resize(1)
    with pytest.raises(SystemExit) as end:
        main([*command, "--scheduler", farm.address] if workers else command)
    assert not end.value.code
    result = bp.load_result(tmp_path / "result")
    assert_same_answer(result, bp.solve(data.store, data.B, **METHODS[method]))
    assert 0 < len(saved.history) < len(result.history)
    assert list(result.history[len(saved.history) - 1]) == saved.history[-1]  # the same, down to its time
