"""What the benchmarks share: timing, peak memory, scratch space and Gaussian stores."""

import multiprocessing
import os
import shutil
import statistics
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


@contextmanager
def scratch(needed_bytes=0):
    """A folder under TMPDIR that is removed afterwards. Stops at once if the disk lacks the room."""
    with tempfile.TemporaryDirectory(prefix="bpiree-benchmark-") as folder:
        if (free := shutil.disk_usage(folder).free) < needed_bytes:
            sys.exit(
                f"{folder} has {free / 1e9:.0f} GB free, and this needs {needed_bytes / 1e9:.0f}: set TMPDIR"
            )
        yield Path(folder)


def median_seconds(function, repeats=5, warm_up=True, before=None):
    """The median time of function(). `before` runs ahead of each call, untimed."""
    times = []
    for _ in range(repeats + warm_up):
        if before:
            before()
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return statistics.median(times[warm_up:])


def peak_memory(pid="self"):
    """The most that a live Linux process has had resident, mapped files included, in bytes."""
    # getrusage would start a child's count at its parent's peak.
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024


class Child(NamedTuple):
    value: Any
    seconds: float
    peak_bytes: int


def in_child(function, *args, **keywords):
    """Call a module-level function in a fresh process, and measure the call's time and the process's peak."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, args, keywords).result()


def _measured(function, args, keywords):
    began = time.perf_counter()
    value = function(*args, **keywords)
    return Child(value, time.perf_counter() - began, peak_memory())


def evict(path):
    """Drop a file, or every file in a folder, from the page cache."""
    path = Path(path)
    for file in [path] if path.is_file() else filter(Path.is_file, path.rglob("*")):
        with open(file, "rb") as handle:
            os.fsync(handle.fileno())  # dirty pages would stay
            os.posix_fadvise(handle.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def show(label, value, unit=""):
    print(f"{label}: {value:.4g}{unit}", flush=True)


def gaussian_store(path, n, q, seed=0, dtype=np.float64):
    """Write a store of independent N(0, 1/n) entries, whose columns have norms near 1, in bounded memory."""
    import dask.array as da

    import bpiree_dist as bp

    columns = da.random.default_rng(seed).normal(0, n**-0.5, (q, n), chunks=(max(1, (2 << 20) // n), n))
    return bp.convert(columns.T, path, memory="500MB", dtype=dtype, progress=False)


def planted_response(path, nonzeros=100, noise=0.01):
    """b = Ax + noise for a dense store, where the nonzeros of x are N(0, 1)."""
    import zarr

    A, generator = zarr.open_array(Path(path) / "A", mode="r"), np.random.default_rng(1)
    columns = A.oindex[:, np.sort(generator.choice(A.shape[1], nonzeros, replace=False))]
    return columns @ generator.standard_normal(nonzeros) + noise * generator.standard_normal(A.shape[0])


def chunk_files(path):
    """A dense store's chunks in order. Each holds whole columns, one after another; the last is padded."""
    return sorted((Path(path) / "A" / "c" / "0").iterdir(), key=lambda file: int(file.name))
