"""1,000 × 100,000 with 2,000 tasks under memory="1GB": memory, scaling and checkpoints.

Give the parts to run (all by default): workers, tasks, checkpoint. Each run has a fresh coordinator
and fresh workers, which talk over TLS and are warmed up on two tasks.
"""

import argparse
import os
import time
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
from common import gaussian_store, in_child, peak_memory, scratch

import bpiree_dist as bp
from bpiree_dist.runtime import identity
from bpiree_dist.runtime.checkpoint import Checkpoint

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


def time_calls(owner, name, tally):
    def timed(*arguments):
        began = time.perf_counter()
        try:
            return plain(*arguments)
        finally:
            tally.append(time.perf_counter() - began)

    plain = getattr(owner, name)
    return patch.object(owner, name, timed)


def measure(folder, tasks, workers=0, **options):
    tally, client = [], None
    with ExitStack() as exits:
        if workers:
            from bpiree_dist.runtime.launch.cluster import start_cluster
            from bpiree_dist.runtime.launch.settings import Settings

            client = exits.enter_context(start_cluster(Settings("local", jobs=workers))).client
            client.wait_for_workers(workers)
        bp.solve(folder / "A.zarr", folder / "B2.npy", client=client, **OPTIONS)
        for name in ("__enter__", "offer", "save", "__exit__"):
            exits.enter_context(time_calls(Checkpoint, name, tally))
        exits.enter_context(time_calls(identity, "describe_run", tally))
        began = time.perf_counter()
        result = bp.solve(folder / "A.zarr", folder / f"B{tasks}.npy", client=client, **OPTIONS, **options)
        return {
            "seconds": time.perf_counter() - began,
            "peak": peak_memory(),
            "worker_peak": max(map(peak_memory, client.run(os.getpid).values())) if workers else 0,
            "objective": result.objective,
            "nonzeros": result.x_sparse.nnz,
            "passes": result.passes,
            "checkpoint": sum(tally),
        }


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
    print(f"speed of two workers over one: {one['seconds'] / two['seconds']:.2f}")
    print(f"time of Dask over threads: {two['seconds'] / threads['seconds']:.2f}")


def compare_tasks(folder, tasks):
    few = run(f"{tasks // 10} tasks", folder, tasks // 10, threads=2)
    many = run(f"{tasks} tasks", folder, tasks, threads=2)
    print(f"time of ten times the tasks: {many['seconds'] / few['seconds']:.1f}")
    growth, nonzeros = many["peak"] - few["peak"], many["nonzeros"] - few["nonzeros"]
    print(f"memory grew by {growth / 1e6:.0f} MB; the added nonzeros take {12 * nonzeros / 1e6:.1f} MB")


def compare_checkpoint(folder, tasks):
    """Two runs differ by more than a checkpoint costs, so the time inside it is what is judged."""
    found = run(
        "saving at every scan", folder, tasks, threads=2, checkpoint=folder / "run", checkpoint_every=0
    )
    print(f"checkpoints' cost: {found['checkpoint'] / (found['seconds'] - found['checkpoint']):.1%}")


if __name__ == "__main__":
    parts = {
        "workers": compare_workers,
        "tasks": compare_tasks,
        "checkpoint": compare_checkpoint,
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
