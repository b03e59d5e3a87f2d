"""The 4 GB store under memory="500MB": passes, peak memory, and the speed of a scan."""

import mmap
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from common import chunk_files, evict, gaussian_store, in_child, median_seconds, planted_response
from threadpoolctl import threadpool_limits

import bpiree_dist as bp

OPTIONS = {"memory": "500MB", "progress": False}


def passes(function, path, b, **options):
    answer = getattr(bp, function)(path, b, **options, **OPTIONS)
    assert answer.converged
    return answer.passes


def scan_seconds(path, B, before=None):
    """The times of a run's first sweep, which also verifies the checksums, and of its second.

    Both are whole sweeps, but the refinement between them has next to nothing to do.
    """
    if before:
        before()
    spent = []  # in the callback, which the history's clock would otherwise count

    def between(state):
        spent.append(median_seconds(before, 1, warm_up=False) if before else 0.0)

    options = {"lam_ratio": 0.99, "method": bp.WorkingSet(pool_size=8), "callback": between}
    history = bp.solve(path, B, penalty=bp.L1(), **options, **OPTIONS).history
    return history[0].seconds, history[1].seconds - history[0].seconds - spent[0]


def bare_seconds(path, vectors, before=None):
    """Map each file and multiply: by BLAS's own threads, or one file a thread, whichever is faster."""

    def multiply(file):
        with open(file, "rb") as handle:
            mapped = mmap.mmap(handle.fileno(), 0, prot=mmap.PROT_READ)
        return np.frombuffer(mapped).reshape(-1, len(vectors)) @ vectors

    def threaded():
        with threadpool_limits(1), ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
            list(pool.map(multiply, files))

    files = chunk_files(path)
    ways = (threaded, lambda: [multiply(file) for file in files])
    return min(median_seconds(way, 1, warm_up=False, before=before) for way in ways)


def speed_shares(path, B, rounds, before=None):
    """Of the first scan and the second. The sides take turns, because the machine's speed drifts."""
    shares = [bare_seconds(path, B, before) / np.array(scan_seconds(path, B, before)) for _ in range(rounds)]
    return np.median(shares, axis=0).tolist()


def measure(run):
    path = run.file(
        "gaussian.zarr", lambda path: gaussian_store(path, *run.size((5000, 100_000), (500, 5000)))
    )
    b = np.array(run.remember(["response", path.name], lambda: planted_response(path).tolist()))
    bp.solve(path, b, penalty=bp.L1(), lam_ratio=0.9, **OPTIONS)  # compiles, if this is the first fit ever
    grid = {"n_lams": 100, "lam_min_ratio": 0.05, "max_nonzeros": 150}
    fits = {"solve": {"lam_ratio": 0.01}, "solve_path": grid, "cross_validate": grid}
    for name, penalty in (("ℓ0.5", bp.Lp(0.5)), ("ℓ1", bp.L1())):
        for function, level in fits.items():
            if run.wants(case := f"{name}, `{function}`"):
                child = in_child(passes, function, path, b, penalty=penalty, intercept=True, **level)
                yield {"case": case, "passes": child.value, "peak MB": child.peak_bytes // 10**6}
    scans = {
        "warm scan": (b, 5, None),
        "cold scan": (b, 1, lambda: evict(path)),
        "scan of 200 tasks": (np.random.default_rng(0).standard_normal((len(b), 200)), 1, None),
    }
    for case in filter(run.wants, scans):
        bare_seconds(path, b)  # fills the page cache
        first, later = speed_shares(path, *scans[case])
        yield {
            "case": case,
            "first scan's speed ÷ bare": first,
            "later scan's": None if "tasks" in case else later,
        }
