"""The contract of `Runtime`, on real workers."""

import operator
import os
import pickle
import socket
import subprocess
import sys
import threading
from collections import Counter
from concurrent.futures import CancelledError

import dask
import numpy as np
import pytest
from distributed import Client
from helpers.farm import (
    ENVIRONMENT,
    column_product,
    problem_of,
    process_id,
    raise_error,
    runtime_on,
    wait_until,
)

import bpiree_dist as bp
from bpiree_dist.runtime.choice import open_runtime

A = np.random.default_rng(0).standard_normal((20_001, 12))
VECTOR = np.random.default_rng(1).standard_normal(len(A))


def open_runs(client):
    def count():
        from bpiree_dist.runtime.remote import seat

        return len(seat._rooms)

    return sum(client.run(count).values())


def test_all_that_a_run_held_is_freed_after_it(farm):
    client = farm.resize(2)
    with runtime_on(client, A) as runtime:
        for _ in range(12):  # the last of these go to actors
            np.testing.assert_allclose(runtime.map(column_product, VECTOR, range(12)), VECTOR @ A)
        assert runtime.map(column_product, VECTOR, []) == []
        assert (runtime.slots, open_runs(client)) == (2, 2)
        assert sum("actor" in key for key in farm.tasks()) == 2
    wait_until(lambda: not farm.tasks() and not open_runs(client))


def test_the_run_of_a_coordinator_that_vanishes_is_freed(farm):
    farm.resize(2)
    client = Client(farm.address, set_as_default=False)
    with runtime_on(client) as runtime:
        runtime.map(process_id, 0, range(2))
        assert open_runs(farm.client) == 2
        client.close()
        wait_until(lambda: not open_runs(farm.client))


@pytest.mark.parametrize("workers", [1, 5])
def test_the_residual_is_sent_once_and_one_merged_reply_comes_back(farm, monkeypatch, workers):
    def spy(method, sizes, measure):
        def spied(*values, **named):
            sizes.append(measure(*values))
            return method(*values, **named)

        return spied

    client, sent, gathered = farm.resize(workers), [], []
    with runtime_on(client, A) as runtime:
        monkeypatch.setattr(client, "get", spy(client.get, sent, lambda graph, _: len(pickle.dumps(graph))))
        monkeypatch.setattr(client, "gather", spy(client.gather, gathered, len))
        merged = runtime.reduce(
            lambda *arguments: [(column_product(*arguments), os.getpid())],
            VECTOR,
            [k % 12 for k in range(40)],
            operator.add,
        )
    products, pids = zip(*merged, strict=True)
    np.testing.assert_allclose(products, np.resize(VECTOR @ A, 40))
    assert len(set(pids)) == workers and gathered == [1]
    assert sent == [pytest.approx(VECTOR.nbytes, rel=0.2)]


@pytest.mark.parametrize("direct", [True, False])
def test_arrays_arrive_aligned_by_either_route(farm, direct):
    farm.resize(2)
    shared = [np.ones(70_001, np.int8), np.ones(70_001), np.ones(3)]
    with (
        Client(farm.address, direct_to_workers=direct, set_as_default=False) as client,
        runtime_on(client) as runtime,
    ):
        replies = runtime.map(lambda _, arrays, k: (arrays[k].flags.aligned, 2 * arrays[k]), shared, range(3))
    for (was_aligned, doubled), array in zip(replies, shared, strict=True):
        assert was_aligned and doubled.flags.aligned and doubled.flags.writeable
        np.testing.assert_array_equal(doubled, 2 * array)


def test_jobs_stay_at_home_and_keep_their_cache(farm):
    def visit(workspace, _, job):
        workspace.cache[job] = workspace.cache.get(job, 0) + 1
        return os.getpid(), workspace.cache[job]

    farm.resize(2)
    with runtime_on(farm.address) as runtime:
        for _ in range(3):
            farm.client.amm.run_once()  # Dask drops spare copies of data
            replies = runtime.map(visit, None, range(6), [0, 0, 0, 0.5, 0.5, 0.5])
    assert [visits for _, visits in replies] == [3] * 6
    assert list(Counter(worker for worker, _ in replies).values()) == [3, 3]


def test_an_idle_worker_takes_jobs_from_a_crowded_home(farm, tmp_path):
    def meet(workspace, folder, job):
        (folder / str(job)).touch()
        wait_until(lambda: len(list(folder.iterdir())) == 2, seconds=30)
        return os.getpid()

    with runtime_on(farm.resize(2)) as runtime:
        assert len(set(runtime.map(meet, tmp_path, [0, 1], [0.0, 0.2]))) == 2


def test_blas_has_one_thread_during_a_job_only(farm):
    def blas_threads(*_):
        from threadpoolctl import threadpool_info

        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    client = farm.resize(2)
    with runtime_on(client) as runtime:
        before = client.run(blas_threads)
        assert runtime.map(blas_threads, None, [0]) == [{1}]
    assert client.run(blas_threads) == before


@pytest.mark.parametrize("kind", [bp.InputError, bp.StoreError, ZeroDivisionError, OSError])
def test_errors_come_back_as_themselves(farm, kind):
    with runtime_on(farm.resize(2), A) as runtime:
        with pytest.raises(kind) as caught:
            runtime.map(raise_error, kind("block 3"), range(4))
        assert type(caught.value) is kind and str(caught.value) == "block 3"
        assert "tcp://127.0.0.1" in caught.value.__notes__[0]
        assert runtime.map(column_product, VECTOR, [1]) == pytest.approx([VECTOR @ A[:, 1]])


@pytest.mark.parametrize("workers", [0, 2])
def test_a_long_job_stops_when_its_run_ends(farm, tmp_path, workers):
    def work(workspace, folder, job):
        if job == "fail":
            wait_until((folder / "began").exists)
            raise ZeroDivisionError
        (folder / "began").touch()
        with pytest.raises(CancelledError):
            wait_until(workspace.stop_if_closed)
        (folder / "stopped").touch()

    client = farm.resize(workers) if workers else None
    with pytest.raises(ZeroDivisionError), runtime_on(client, threads=2) as runtime:
        runtime.map(work, tmp_path, ["fail", "last"])
    wait_until((tmp_path / "stopped").exists)


def test_a_worker_runs_no_more_jobs_than_allowed_and_lends_its_idle_threads(farm):
    def crowd(workspace, _, job):
        running = workspace.cache.setdefault("running", [])
        running.append(job)
        process_id(workspace, 0.02, job)
        return len(running), running.remove(job)

    def meet(workspace, _, job):
        barrier = threading.Barrier(workspace.threads)
        return sorted(workspace.parallel(lambda _: barrier.wait(30), range(workspace.threads)))

    farm.resize(0)
    farm.add(threads=3)
    with runtime_on(farm.settle(), threads=2) as runtime:
        assert max(runtime.map(crowd, None, range(8)))[0] <= runtime.slots == 2
        assert runtime.map(meet, None, [0]) == [[0, 1]]
    farm.resize(0)


def test_a_job_that_kills_every_worker_ends_the_run(farm):
    with runtime_on(farm.resize(5)) as runtime, pytest.raises(bp.ClusterError, match="died on the same job"):
        runtime.map(lambda *_: os._exit(1), 0, [0])
    wait_until(lambda: len(farm.alive) == 1)


def test_a_late_worker_is_used_within_its_own_memory_limit(farm):
    with runtime_on(farm.resize(1), memory=10**12, is_default=True) as runtime:
        late = farm.add("--memory-limit", "600MB", threads=3)
        wait_until(lambda: runtime.slots == 4)
        assert 0 < runtime.slot_memory < 300e6 / 6
        assert late.pid in runtime.map(process_id, 0, range(8))
    with pytest.raises(bp.ClusterError, match="convert A to a store"):
        runtime_on(farm.client, np.zeros((1000, 40_000))).__enter__()
    farm.kill([late])


def test_a_worker_of_another_version_is_named(farm, tmp_path, caplog):
    (tmp_path / "bpiree_dist").mkdir()
    (tmp_path / "bpiree_dist" / "__init__.py").write_text('__version__ = "0.0.0"')
    complaint = "worker stale .* has bpiree-dist 0.0.0"
    with runtime_on(farm.resize(1)) as runtime:  # one that comes late does not end a run
        command = [sys.executable, "-m", "distributed.cli.dask_worker", *farm.arguments("--name", "stale")]
        stale = subprocess.Popen(command, env=ENVIRONMENT, cwd=tmp_path, stderr=subprocess.DEVNULL)
        try:
            wait_until(lambda: runtime.slots and "worker stale" in caplog.text)
            assert stale.pid not in runtime.map(process_id, 0, range(4))
            with pytest.raises(bp.ClusterError, match=complaint):
                runtime_on(farm.client).__enter__()
        finally:
            stale.kill()
            stale.wait()


@pytest.mark.skipif(not os.path.isdir("/proc/self/cwd"), reason="needs /proc")
def test_a_worker_that_cannot_see_the_store_is_named(farm, tmp_path, monkeypatch):
    client = farm.resize(1)
    bp.convert(A, tmp_path / "A.zarr")
    monkeypatch.chdir(tmp_path)
    with monkeypatch.context() as patch:  # this path leads each process to its own folder
        patch.setattr(os.path, "realpath", lambda path, **_: os.fspath(path))
        store = bp.open_matrix("/proc/self/cwd/A.zarr")
    with pytest.raises(
        bp.ClusterError, match=r"worker tcp://127.0.0.1:\d+ cannot read A.*/proc/self/cwd/A.zarr"
    ):
        runtime_on(client, store).__enter__()


def test_closing_the_client_ends_the_run(farm):
    farm.resize(1)
    client = Client(farm.address, set_as_default=False)
    with runtime_on(client) as runtime:
        threading.Timer(0.1, client.close).start()
        with pytest.raises(bp.ClusterError, match="closed"):
            runtime.map(process_id, 0.1, range(8))
    with pytest.raises(bp.ClusterError, match="closed"):
        runtime_on(client).__enter__()


def test_the_wait_for_a_worker_is_bounded(farm):
    client = farm.resize(1)
    with dask.config.set({"bpiree.worker-wait": "300ms"}):
        with runtime_on(client) as runtime:
            farm.resize(0)
            with pytest.raises(bp.ClusterError, match=r"no usable worker came within 0.3 s \(1 lost"):
                runtime.map(process_id, 0, [0])
        with pytest.raises(bp.ClusterError, match=f"start workers for the scheduler at {farm.address}"):
            runtime_on(client).__enter__()


def test_bad_clients_are_refused():
    for client in (3, "", "smoke://127.0.0.1"):
        with pytest.raises(bp.InputError, match="address"):
            runtime_on(client).__enter__()
    with pytest.raises(bp.InputError, match="not both"):
        open_runtime(problem_of(A), 10**8, None, "address", "cluster.yaml")
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(bp.ClusterError, match="cannot reach a Dask scheduler"):
            runtime_on(f"tcp://127.0.0.1:{deaf.getsockname()[1]}").__enter__()
