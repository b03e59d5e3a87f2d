"""The 4 GB store under memory="500MB": passes, peak memory, and the speed of a scan."""

import mmap
import statistics
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from common import big_problem, chunk_files, evict, in_child, median_seconds, scratch, target
from threadpoolctl import threadpool_limits

import bpiree_dist as bp
from bpiree_dist.runtime.limits import usable_cores

OPTIONS = {"memory": "500MB", "progress": False}


def passes(function, path, b, **options):
    answer = getattr(bp, function)(path, b, **options, **OPTIONS)
    assert answer.converged
    return answer.passes


def scan_seconds(path, B, before=None):
    """The median time of a whole sweep after the first, whose refinement has next to nothing to do.

    The first scan of a run also verifies the store's checksums. Returns its time too.
    """
    firsts, laters = [], []
    for _ in range(3):
        if before:
            before()
        spent = []  # in the callback, which the history's clock would otherwise count

        def between(state, spent=spent):
            spent.append(median_seconds(before, 1, warm_up=False) if before else 0.0)

        method = bp.WorkingSet(pool_size=8)
        history = bp.solve(
            path, B, penalty=bp.L1(), lam_ratio=0.99, method=method, callback=between, **OPTIONS
        ).history
        firsts.append(history[0].seconds)
        laters.append(history[1].seconds - history[0].seconds - spent[0])
    return statistics.median(firsts), statistics.median(laters)


def bare_seconds(path, vectors, before=None):
    """Map each file and multiply: by BLAS's own threads, or one file a thread, whichever is faster."""

    def multiply(file):
        with open(file, "rb") as handle:
            mapped = mmap.mmap(handle.fileno(), 0, prot=mmap.PROT_READ)
        return np.frombuffer(mapped).reshape(-1, len(vectors)) @ vectors

    def threaded():
        with threadpool_limits(1), ThreadPoolExecutor(usable_cores()) as pool:
            list(pool.map(multiply, files))

    files = chunk_files(path)
    ways = (threaded, lambda: [multiply(file) for file in files])
    return min(median_seconds(way, 3, warm_up=before is None, before=before) for way in ways)


def measure():
    """Yields (label, value, bound), where the bound is that of `target`."""
    with scratch(5e9) as folder:
        path, b, _ = big_problem(folder)
        bp.solve(
            path, b, penalty=bp.L1(), lam_ratio=0.9, **OPTIONS
        )  # compiles, if this is the first fit ever
        grid = {"n_lams": 100, "lam_min_ratio": 0.05}
        for name, penalty in (("ℓ0.5", bp.Lp(0.5)), ("ℓ1", bp.L1())):
            one = in_child(passes, "solve", path, b, penalty=penalty, lam_ratio=0.01, intercept=True)
            many = in_child(passes, "solve_path", path, b, penalty=penalty, intercept=True, **grid)
            folds = in_child(passes, "cross_validate", path, b, penalty=penalty, intercept=True, **grid)
            yield f"{name}, one λ: passes", one.value, {"at_most": 4}
            yield f"{name}, 100 λ: passes", many.value, {"at_most": 8}
            yield (
                f"{name}, 5-fold cross-validation: passes over the path's",
                folds.value / many.value,
                {"at_most": 2},
            )
            peak = max(child.peak_bytes for child in (one, many, folds))
            yield f"{name}: peak resident MB of those three", peak / 1e6, {"at_most": 900}
        for name, before in (("warm", None), ("cold", lambda: evict(path))):
            bare, (first, later) = bare_seconds(path, b, before), scan_seconds(path, b, before)
            yield f"{name} scan: share of a bare product's speed", bare / later, {"at_least": 0.85}
            yield f"{name} first scan, with checksums: share of that speed", bare / first, {"at_least": 0.85}
        B = np.random.default_rng(0).standard_normal((len(b), 200))
        share = bare_seconds(path, B) / scan_seconds(path, B)[0]
        yield (
            "scan of 200 tasks, with checksums: share of a bare matrix product's speed",
            share,
            {"at_least": 0.8},
        )


if __name__ == "__main__":
    for label, value, bound in measure():
        target(label, value, **bound)
