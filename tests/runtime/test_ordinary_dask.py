"""A fit is work like any other on a cluster: shown, scaled for, shared, and routed round trouble."""

import operator
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import joblib
import numpy as np
import pytest
from dask.utils import key_split
from distributed import Client, Event, LocalCluster, get_client, get_task_stream
from helpers.farm import (
    METHODS,
    Farm,
    Fatal,
    assert_same_answer,
    process_id,
    process_ids,
    runtime_on,
    wait_until,
)

import bpiree_dist as bp
from bpiree_dist.runtime.remote import roster

OPTIONS = METHODS["working-set"]


@pytest.fixture(scope="module")
def expected(data):
    return bp.solve(data.A, data.B, **OPTIONS)


def test_the_task_stream_shows_the_scans(farm, data):
    client = farm.resize(2)
    with get_task_stream(client) as stream:
        bp.solve(data.store, data.B, client=client, **OPTIONS | {"method": bp.WorkingSet(pool_size=50)})
    names = [key_split(task["key"]) for task in stream.data]
    assert sum(name.startswith("bpiree-scan") for name in names) >= 2


def test_two_fits_share_a_cluster(farm, data, expected):
    def fit(scale):
        return bp.solve(data.store, scale * data.B, client=farm.client, **OPTIONS)

    farm.resize(2)
    with ThreadPoolExecutor(2) as threads:
        first, second = threads.map(fit, [1, 2])
    assert_same_answer(first, expected)
    assert_same_answer(second, bp.solve(data.A, 2 * data.B, **OPTIONS))


def test_a_worker_that_is_busy_with_other_work_is_not_waited_for(farm, data, expected, caplog):
    client = farm.resize(2)
    began, over = Event(client=client), Event(client=client)
    other = client.submit(lambda began, over: (began.set(), over.wait()), began, over)
    began.wait()
    try:
        assert_same_answer(bp.solve(data.store, data.B, client=client, **OPTIONS), expected)
    finally:
        over.set()
    assert other.result()[1] and "is busy with other work" in caplog.text


def test_jobs_leave_a_worker_that_pauses_and_come_back(farm, caplog):
    def set_status(name, dask_worker):
        dask_worker.status = type(dask_worker.status)[name]

    client = farm.resize(2)
    paused, other = farm.alive
    address = farm.address_of(paused)
    with runtime_on(client) as runtime:
        client.run(set_status, "paused", workers=[address])
        try:
            assert runtime.map(process_id, 0, range(4)) == [other.pid] * 4
            wait_until(lambda: runtime.slots == 1)
        finally:
            client.run(set_status, "running", workers=[address])
        wait_until(lambda: paused.pid in runtime.map(process_id, 0, range(4)))
    assert f"{address} is paused" in caplog.text


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGSTOP")
@pytest.mark.parametrize("through", ["tasks", "actors"])
def test_a_frozen_worker_costs_its_own_jobs_only(
    farm, data, expected, tmp_path, monkeypatch, caplog, through
):
    monkeypatch.setattr(roster, "_SILENT_SECONDS", 1.2)
    client, freezing = farm.resize(2), Fatal(process_ids, tmp_path / "frozen", "SIGSTOP")
    with runtime_on(client, data.A) as runtime:
        if through == "tasks":
            (survivor,) = set(runtime.reduce(freezing, 0, range(4), operator.add))
        else:
            wait_until(lambda: runtime.map(Fatal(process_id, tmp_path), 0, range(2)) and has_actors(farm))
            ((survivor,), _) = replies = runtime.map(freezing, 0, range(2))
            assert replies == [[survivor]] * 2
    assert "does not answer" in caplog.text
    assert_same_answer(bp.solve(data.A, data.B, client=client, **OPTIONS), expected)  # frozen from the start
    farm.kill([process for process in farm.alive if process.pid != survivor])


def test_actors_leave_with_their_run_though_something_still_refers_to_them(farm):
    with runtime_on(farm.resize(2)) as runtime:
        wait_until(lambda: runtime.map(process_id, 0, range(2)) and has_actors(farm))
        held = list(runtime._shortcut._actors.values())  # as the traceback of a failed call does
    wait_until(lambda: not any(runtime._roster.run in str(key) for key in farm.tasks()), 10)
    assert len(held) == 2


def has_actors(farm):
    return sum("actor" in key for key in farm.tasks()) == 2


@pytest.mark.parametrize("chunks", [(-1, 300), (100, 700)])
def test_a_persisted_array_is_fitted_on_its_cluster(farm, data, expected, chunks):
    client = farm.resize(2)
    A = client.persist(da.from_array(data.A / 2, chunks=chunks) * 2)
    with get_task_stream(client) as stream:
        assert_same_answer(bp.solve(A, data.B, **OPTIONS), expected)
    assert any(key_split(task["key"]).startswith("bpiree-scan") for task in stream.data)


def test_blocks_are_read_where_they_lie_and_made_again_when_lost(farm, data):
    def sums(workspace, _, span):
        found = []
        for index in span:
            with workspace.problem.matrix.block(index) as block:
                found.append((os.getpid(), block.dense().sum(axis=0)))
        return found

    def scan(runtime):
        spans, homes = runtime.spans(7, runtime.slots)
        readers, totals = zip(*runtime.reduce(sums, None, spans, operator.add, homes), strict=True)
        np.testing.assert_allclose(np.concatenate(totals), 2 * data.A.sum(axis=0))
        return list(readers)

    client = farm.resize(2)
    holders = [farm.alive[k] for k in (1, 0, 0, 1, 1, 0, 1)]
    pieces = np.array_split(data.A, 7, axis=1)
    futures = [
        client.submit(np.add, piece, piece, workers=farm.address_of(holder), allow_other_workers=True)
        for piece, holder in zip(pieces, holders, strict=True)
    ]
    parts = [da.from_delayed(*pair, float) for pair in zip(futures, map(np.shape, pieces), strict=True)]
    A = client.persist(da.concatenate(parts, axis=1))
    client.gather(client.futures_of(A))
    with runtime_on(client, A) as runtime:
        with get_task_stream(client) as stream:
            assert scan(runtime) == [holder.pid for holder in holders]
        assert all(key_split(task["key"]).startswith("bpiree") for task in stream.data)  # nothing was fetched
        farm.kill(holders[:1])
        assert set(scan(runtime)) == {holders[1].pid}


def test_arrays_that_are_lazy_or_derived_from_a_persisted_one(farm, data, expected):
    client, lazy = farm.resize(1), da.from_array(-data.A, chunks=(-1, 1100))
    for A in (-lazy, -client.persist(lazy)):
        assert_same_answer(bp.solve(A, data.B, client=client, **OPTIONS), expected)


@pytest.mark.parametrize("through", ["threads", "client", "address"])
def test_a_solve_inside_a_task_of_the_only_thread(farm, data, expected, through):
    def task(A, B, address):
        client = {"threads": None, "client": get_client(), "address": address}[through]
        return bp.solve(A, B, client=client, **METHODS["working-set"])

    assert_same_answer(farm.resize(1).submit(task, *data.files, farm.address).result(60), expected)


def test_solves_under_joblib(farm, data, expected):
    farm.resize(2)
    with Client(farm.address), joblib.parallel_config(backend="dask"):
        solve = joblib.delayed(bp.solve)
        results = joblib.Parallel()(solve(*data.files, client=x, **OPTIONS) for x in [None, farm.address] * 2)
    for result in results:
        assert_same_answer(result, expected)


def test_an_adaptive_cluster_grows_for_a_fit_and_shrinks_after_it(data, expected, tmp_path):
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, local_directory=tmp_path, **local) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=2, interval="50ms", target_duration="100ms", wait_count=5)
        assert_same_answer(bp.solve(data.store, data.B, client=client, **OPTIONS), expected)
        with runtime_on(client) as runtime:
            wait_until(
                lambda: runtime.reduce(process_ids, 0.1, range(4), operator.add) and runtime.slots == 2
            )
        wait_until(lambda: not client.nthreads())


def test_long_scans_are_cut_finely_enough_to_show_that_more_workers_would_help(farm, monkeypatch):
    monkeypatch.setattr("bpiree_dist.runtime.remote.runtime._LONG_SECONDS", 0.01)
    with runtime_on(farm.resize(1)) as runtime:
        spans, homes = runtime.spans(10, runtime.slots)
        assert spans == [range(10)]
        runtime.map(process_id, 0.02, spans, homes)
        spans, _ = runtime.spans(10, runtime.slots)
    assert len(spans) == 4 and [block for span in spans for block in span] == list(range(10))


def test_an_array_on_another_cluster_is_refused(farm, data):
    A = farm.resize(1).persist(da.from_array(data.A))
    with Farm(farm.folder) as other, pytest.raises(bp.InputError, match="another Dask cluster"):
        bp.solve(A, data.B, client=other.client, **OPTIONS)
