"""The 4 GB store under memory="500MB": passes, peak memory, and the speed of a scan."""

import mmap
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from common import big_problem, chunk_files, evict, in_child, median_seconds, scratch, target
from threadpoolctl import threadpool_limits

import bpiree_dist as bp
from bpiree_dist.model.limits import usable_cores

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
        with threadpool_limits(1), ThreadPoolExecutor(usable_cores()) as pool:
            list(pool.map(multiply, files))

    files = chunk_files(path)
    ways = (threaded, lambda: [multiply(file) for file in files])
    return min(median_seconds(way, 1, warm_up=False, before=before) for way in ways)


def speed_shares(path, B, rounds, before=None):
    """Of the first scan and the second. The sides take turns, because the machine's speed drifts."""
    shares = [bare_seconds(path, B, before) / np.array(scan_seconds(path, B, before)) for _ in range(rounds)]
    return np.median(shares, axis=0).tolist()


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
        for name, rounds, before in (("warm", 9, None), ("cold", 3, lambda: evict(path))):
            first, later = speed_shares(path, b, rounds, before)
            yield f"{name} scan: share of a bare product's speed", later, {"at_least": 0.85}
            yield f"{name} first scan of a run, with checksums: the same", first, {"at_least": 0.85}
        share = speed_shares(path, np.random.default_rng(0).standard_normal((len(b), 200)), 3)[0]
        yield "first scan of 200 tasks: share of a bare matrix product's speed", share, {"at_least": 0.8}


if __name__ == "__main__":
    for label, value, bound in measure():
        target(label, value, **bound)
