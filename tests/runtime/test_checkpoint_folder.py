"""The checkpoint by itself. test_resume.py has whole runs."""

import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from helpers.farm import problem_of

import bpiree_dist as bp
from bpiree_dist.data.matrices.adapters import as_matrix
from bpiree_dist.model.problem import Goal
from bpiree_dist.model.response import Response
from bpiree_dist.runtime import checkpoint_file
from bpiree_dist.runtime.checkpoint import Checkpoint
from bpiree_dist.runtime.identity import describe_run, differences

IDENTITY = {"lam": "1"}
STATE = {
    "file": np.asfortranarray(np.arange(6.0).reshape(2, 3)),
    "a/b": np.array("text"),
    "none": np.empty((0, 3), np.int32),
    "flag": np.array(True),
}


def saved_in(folder):
    with Checkpoint(folder, IDENTITY, 60) as checkpoint:
        return checkpoint.load()


def save_in(folder):
    with Checkpoint(folder, IDENTITY, 60) as checkpoint:
        checkpoint.save(STATE, np.int64(7), [("scan", np.int64(1), np.inf)])


def assert_is_state(saved):
    assert (saved.bytes_read, saved.history) == (7, [["scan", 1, np.inf]])
    assert saved.snapshot.keys() == STATE.keys()
    for name, array in STATE.items():
        np.testing.assert_array_equal(saved.snapshot[name], array, strict=True)


def test_the_state_comes_back_also_off_the_main_thread(tmp_path):
    assert saved_in(tmp_path / "new" / "run") is None
    with ThreadPoolExecutor() as pool:
        pool.submit(save_in, tmp_path).result()
    assert_is_state(saved_in(tmp_path))


def test_offers_are_written_at_intervals_and_on_an_error(tmp_path):
    with Checkpoint(tmp_path / "often", IDENTITY, 0) as checkpoint:
        checkpoint.offer(lambda: STATE, 7, [])
        assert (tmp_path / "often" / "checkpoint.npz").exists()
    with pytest.raises(bp.ClusterError), Checkpoint(tmp_path, IDENTITY, 3600) as checkpoint:
        history = [("scan", 1, np.inf)]
        checkpoint.offer(lambda: STATE, 7, history)
        history.append(("later", 2, 0.0))
        assert not (tmp_path / "checkpoint.npz").exists()
        raise bp.ClusterError
    assert_is_state(saved_in(tmp_path))


def test_a_signal_saves_at_once_and_then_reaches_the_program(tmp_path):
    def handler(*_):
        seen.append((tmp_path / "checkpoint.npz").exists())

    seen, before = [], signal.signal(signal.SIGTERM, handler)
    try:
        with Checkpoint(tmp_path, IDENTITY, 3600) as checkpoint:
            checkpoint.offer(lambda: STATE, 7, [])
            signal.raise_signal(signal.SIGTERM)
        assert seen == [True] and signal.getsignal(signal.SIGTERM) is handler
    finally:
        signal.signal(signal.SIGTERM, before)


def test_ctrl_c_during_a_write_waits_for_its_end(tmp_path, monkeypatch):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(checkpoint_file.os, "fsync", lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        save_in(tmp_path)
    signal.signal(signal.SIGINT, before)
    assert_is_state(saved_in(tmp_path))


def test_damage_is_never_read_as_another_state(tmp_path):
    save_in(tmp_path)
    file = tmp_path / "checkpoint.npz"
    whole, refusals = file.read_bytes(), 0
    flipped = [whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :] for at in range(0, len(whole), 7)]
    for damaged in (b"", whole[:-30], *flipped):
        file.write_bytes(damaged)
        try:
            assert_is_state(saved_in(tmp_path))  # a zip has bytes that mean nothing
        except bp.CheckpointError:
            refusals += 1
        assert file.read_bytes() == damaged
    assert refusals > len(flipped) / 2


def test_another_format_is_refused(tmp_path, monkeypatch):
    save_in(tmp_path)
    monkeypatch.setattr(checkpoint_file, "FORMAT_VERSION", 0)
    with pytest.raises(bp.CheckpointError, match="has checkpoint format 3"):
        saved_in(tmp_path)


def test_two_runs_cannot_share_a_folder(tmp_path):
    with Checkpoint(tmp_path, IDENTITY, 60), pytest.raises(bp.CheckpointError, match="another run is using"):
        saved_in(tmp_path)


def test_unusable_places_are_refused(tmp_path):
    (tmp_path / "file").write_text("mine")
    for place in (tmp_path / "file", tmp_path / "file" / "inside", "memory://run", "", True):
        with pytest.raises(bp.CheckpointError):
            saved_in(place)
    assert (tmp_path / "file").read_text() == "mine"


def test_a_full_disk_leaves_the_last_good_one(tmp_path):
    pytest.importorskip("resource")
    save_in(tmp_path)
    code = f"""if True:
        import resource, numpy
        from bpiree_dist.runtime.checkpoint import Checkpoint
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
        with Checkpoint({str(tmp_path)!r}, {IDENTITY}, 0) as checkpoint:
            checkpoint.save({{"x": numpy.ones(100_000)}}, 0, [])"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "Could not write the checkpoint" in run.stderr
    assert not list(tmp_path.glob("*.partial"))
    assert_is_state(saved_in(tmp_path))


class Own(bp.Loss):
    def __init__(self, table, shape):
        self.table, self.shape = table, shape

    def value(self, z, b):
        return self.shape(z - b)

    derivative = value


def identity(A=None, B=None, method="WorkingSet()", goal=None, **changes):
    problem = replace(problem_of(np.eye(4) if A is None else A), **changes)
    response = Response(as_matrix(np.ones((4, 1)) if B is None else B))
    return describe_run(problem, response, Goal(**{"lams": (0.1,), **(goal or {})}), method)


CHANGES = {
    "A was": {"A": 2 * np.eye(4)},
    "B was": {"B": np.zeros((4, 1))},
    "method was WorkingSet() and is now BPIREe()": {"method": "BPIREe()"},
    "penalty was L1() and is now Lp(p=0.5": {"penalty": bp.Lp(0.5)},
    "intercept was False and is now True": {"intercept": True},
    "sample_weight was None": {"row_weights": np.ones(4)},
    "lam was 0.1 and is now 0.2": {"goal": {"lams": (0.2,)}},
    "x0 was None": {"goal": {"x0": sp.csc_array(np.ones((4, 1)))}},
    "tol was None": {"goal": {"tol": 1e-3}},
}


@pytest.mark.parametrize("text", CHANGES)
def test_each_difference_is_named(text):
    (found,) = differences(identity(), identity(**CHANGES[text]))
    assert found.startswith(text)


def test_what_does_not_shape_the_answer_may_differ():
    assert identity(goal={"max_sweeps": 3}) == identity(np.asfortranarray(np.eye(4)))
    whole, real = (identity(penalty=bp.MCP(x), method=repr(bp.BPIREe(gamma=x))) for x in (3, 3.0))
    assert whole == real


def test_a_users_own_loss_is_compared_by_its_values():
    def own(middle=0.0, power=2):
        return identity(loss=Own(np.insert(np.zeros(2000), 1000, middle), lambda r: r**power))

    assert own() == own()
    assert own() != own(middle=1.0) and own() != own(power=4)
