"""1,000 × 100,000 with 2,000 tasks under memory="1GB": memory, scaling, checkpoints and the cost of a scan.

Give the parts to run (all by default): workers, tasks, checkpoint, calls. Each run has a fresh coordinator
and fresh workers, which talk over TLS and are warmed up on two tasks.
"""

import argparse
import os
import time
from collections import Counter, defaultdict
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
from common import gaussian_store, in_child, median_seconds, peak_memory, scratch, target

import bpiree_dist as bp
from bpiree_dist.data.matrices.adapters import as_matrix
from bpiree_dist.model.problem import Problem
from bpiree_dist.runtime import identity
from bpiree_dist.runtime.checkpoint import Checkpoint
from bpiree_dist.runtime.choice import open_runtime

ROWS, NONZEROS, NOISE = 1_000, 10, 0.01
OPTIONS = {"penalty": bp.Lp(0.5), "lam": 0.02, "memory": "1GB", "progress": False}


def write_problem(folder, columns, tasks):
    store, random = gaussian_store(folder / "A.zarr", ROWS, columns), np.random.default_rng(1)
    B = NOISE * random.standard_normal((ROWS, tasks))
    for task in range(tasks):
        support = np.sort(random.choice(columns, NONZEROS, replace=False))
        B[:, task] += store.columns(support).dense() @ random.standard_normal(NONZEROS)
    for count in (2, tasks // 10, tasks):
        np.save(folder / f"B{count}.npy", B[:, :count])


def count_maps(tally):
    """Record what scans and refinements move, and the sizes from which the model predicts that."""
    from bpiree_dist.runtime.remote.runtime import DaskRuntime

    def counted(runtime, function, shared, jobs, homes=None):
        traffic, counts = runtime.traffic, tally[function.__name__]
        counts.subtract(sent=traffic.bytes_sent, received=traffic.bytes_received, seconds=time.perf_counter())
        replies = plain(runtime, function, shared, jobs, homes)
        counts.update(sent=traffic.bytes_sent, received=traffic.bytes_received, seconds=time.perf_counter())
        if function.__name__ == "scan":
            counts.update(maps=1, residuals=len(shared.residuals), candidates=len(jobs) * shared.heap_length)
            counts.update(read=sum(reply.bytes_read for reply in replies))
        else:
            for group, (lanes, bytes_read) in zip(jobs, replies, strict=True):
                counts.update(tasks=len(group), pooled=sum(len(job.pool) for job in group), read=bytes_read)
                counts.update(residuals=sum(len(lane.residuals) for lane in lanes))
        return replies

    plain = DaskRuntime.map
    return patch.object(DaskRuntime, "map", counted)


def idle_runtime(client):
    return open_runtime(Problem(as_matrix(np.eye(2)), bp.Squared(), bp.L1()), 10**9, None, client, None)


def cpu_per_byte(client):
    """The coordinator's cost of moving bytes. Over a whole run the scheduler's idle ticking would hide it."""
    residuals = np.ones((2_000, ROWS))
    with idle_runtime(client) as runtime:
        began = time.process_time()
        for _ in range(10):
            runtime.map(lambda workspace, shared, job: shared[:400], residuals, [0])
        return (time.process_time() - began) / (runtime.traffic.bytes_sent + runtime.traffic.bytes_received)


def time_calls(owner, name, tally):
    def timed(*arguments):
        began = time.perf_counter()
        try:
            return plain(*arguments)
        finally:
            tally["checkpoint"]["seconds"] += time.perf_counter() - began

    plain = getattr(owner, name)
    return patch.object(owner, name, timed)


def measure(folder, tasks, workers=0, **options):
    tally, client = defaultdict(Counter), None
    with ExitStack() as exits, ExitStack() as patches:
        if workers:
            from bpiree_dist.runtime.launch.cluster import start_cluster
            from bpiree_dist.runtime.launch.settings import Settings

            client = exits.enter_context(start_cluster(Settings("local", jobs=workers))).client
            client.wait_for_workers(workers)
        bp.solve(folder / "A.zarr", folder / "B2.npy", client=client, **OPTIONS)
        if workers:
            patches.enter_context(count_maps(tally))
        for name in ("__enter__", "offer", "save", "__exit__"):
            patches.enter_context(time_calls(Checkpoint, name, tally))
        patches.enter_context(time_calls(identity, "describe_run", tally))
        began, cpu = time.perf_counter(), time.thread_time()
        result = bp.solve(folder / "A.zarr", folder / f"B{tasks}.npy", client=client, **OPTIONS, **options)
        found = {
            "seconds": time.perf_counter() - began,
            "bookkeeping": time.thread_time() - cpu,
            "peak": peak_memory(),
            "worker_peak": max(map(peak_memory, client.run(os.getpid).values())) if workers else 0,
            "objective": result.objective,
            "nonzeros": result.x_sparse.nnz,
            "passes": result.passes,
            "tally": tally,
            "size": bp.open_matrix(folder / "A.zarr").nbytes,
        }
        patches.close()
        return found | {"cpu_per_byte": cpu_per_byte(client) if workers else 0}


def run(label, *arguments, **options):
    found = in_child(measure, *arguments, **options).value
    workers = f", worker {found['worker_peak'] / 1e6:.0f} MB" if found["worker_peak"] else ""
    print(
        f"{label}: {found['seconds']:.2f} s, {found['passes']:.1f} passes, {found['nonzeros']} nonzeros, "
        f"F = {found['objective']:.10g}, coordinator {found['peak'] / 1e6:.0f} MB{workers}",
        flush=True,
    )
    return found


def compare_workers(folder, tasks):
    one = run("1 worker", folder, tasks, workers=1)
    two = run("2 workers", folder, tasks, workers=2)
    threads = run("2 threads", folder, tasks, threads=2)
    target(
        "coordinator's peak", max(one["peak"], two["peak"], threads["peak"]) / 1e9, at_most=1.4, unit=" GB"
    )
    target("worker's peak", max(one["worker_peak"], two["worker_peak"]) / 1e9, at_most=1.4, unit=" GB")
    target("speed of two workers over one", one["seconds"] / two["seconds"], at_least=1.7)
    target("time of Dask over threads", two["seconds"] / threads["seconds"], at_most=1.25)
    print_costs(1, one)
    print_costs(2, two)
    project_limit(one)


def print_costs(workers, found):
    """The model of docs/clusters.md beside the counts."""
    scan, refine = found["tally"]["scan"], found["tally"]["refine"]
    scans, vector = scan["maps"], 8 * ROWS
    print(f"{workers} worker(s), MB for the mean of {scans} scans:")
    rows = {
        "scan reads": (scans * found["size"], scan["read"]),
        "scan sends": (workers * vector * scan["residuals"], scan["sent"]),
        "scan receives": (8 * scan["candidates"], scan["received"]),
        "refinement reads (at most)": (vector * refine["pooled"], refine["read"]),
        "refinement sends": (vector * refine["tasks"] + 8 * refine["pooled"], refine["sent"]),
        "refinement receives": (vector * refine["residuals"], refine["received"]),
    }
    for label, (model, counted) in rows.items():
        print(f"  {label}: model {model / scans / 1e6:.1f}, counted {counted / scans / 1e6:.1f}")


def project_limit(one):
    """With W workers a scan takes work/W + fixed + W·each. The limit is where the coordinator has half."""
    scan, refine = one["tally"]["scan"], one["tally"]["refine"]
    scans, rate = scan["maps"], one["cpu_per_byte"]
    work = (scan["seconds"] + refine["seconds"]) / scans
    fixed = (one["bookkeeping"] + rate * (refine["sent"] + refine["received"])) / scans
    each = rate * (scan["sent"] + scan["received"]) / scans
    limit = (np.sqrt(fixed**2 + 4 * each * work) - fixed) / (2 * each)
    print(f"the coordinator moves {1e-6 / rate:.0f} MB in a second of CPU")
    print(f"per scan: work {work:.2f} s, fixed {fixed:.3f} s, each {each:.4f} s")
    print(f"projected: the coordinator is the limit at {limit:.0f} single-threaded workers")


def compare_calls(folder, tasks):
    """One of our calls beside one Dask task, each carrying a residual."""
    from bpiree_dist.runtime.launch.cluster import start_cluster
    from bpiree_dist.runtime.launch.settings import Settings

    vector = np.ones(ROWS)
    with start_cluster(Settings("local")) as connection, idle_runtime(connection.client) as runtime:
        ours = median_seconds(
            lambda: runtime.map(lambda workspace, shared, job: -shared, vector, [0]), repeats=200
        )
        dask = median_seconds(lambda: connection.client.submit(np.negative, vector, pure=False).result(), 50)
    print(f"round trip: {1e3 * ours:.2f} ms; a Dask task: {1e3 * dask:.1f} ms")


def compare_tasks(folder, tasks):
    few = run(f"{tasks // 10} tasks", folder, tasks // 10, threads=2)
    many = run(f"{tasks} tasks", folder, tasks, threads=2)
    target("time of ten times the tasks", many["seconds"] / few["seconds"], at_most=11)
    growth, nonzeros = many["peak"] - few["peak"], many["nonzeros"] - few["nonzeros"]
    print(f"memory grew by {growth / 1e6:.0f} MB; the added nonzeros take {12 * nonzeros / 1e6:.1f} MB")


def compare_checkpoint(folder, tasks):
    """Two runs differ by more than a checkpoint costs, so the time inside it is what is judged."""
    found = run(
        "saving at every scan", folder, tasks, threads=2, checkpoint=folder / "run", checkpoint_every=0
    )
    spent = found["tally"]["checkpoint"]["seconds"]
    target("checkpoints' cost", 100 * spent / (found["seconds"] - spent), at_most=3, unit="%")


if __name__ == "__main__":
    parts = {
        "workers": compare_workers,
        "tasks": compare_tasks,
        "checkpoint": compare_checkpoint,
        "calls": compare_calls,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--columns", type=int, default=100_000)
    parser.add_argument("--tasks", type=int, default=2_000)
    arguments = parser.parse_args()
    with scratch(9 * ROWS * arguments.columns) as folder:
        write_problem(folder, arguments.columns, arguments.tasks)
        for part in arguments.parts:
            parts[part](folder, arguments.tasks)
