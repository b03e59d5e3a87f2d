"""What the search for lower minima gains and costs as A and the support grow, beside `search=False`."""

from functools import partial
from statistics import geometric_mean, mean

import numpy as np

import bpiree_dist as bp
from peers import cases
from peers.run import timed


def _row(case, problems, lam_ratio, whole=False, **options):
    """With `whole`, also beside the search on a working set that holds all of A."""
    figures = []
    for A, b in problems:
        solve = partial(bp.solve, A, b, penalty=bp.Lp(0.5), lam_ratio=lam_ratio)
        seconds, ours = timed(partial(solve, **options), 0.01)
        plain_seconds, plain = timed(partial(solve, method=bp.WorkingSet(search=False), **options), 0.01)
        other = solve(method=bp.WorkingSet(pool_size=A.shape[1])) if whole else ours
        ratios = ours.objective / plain.objective, seconds / plain_seconds, ours.objective / other.objective
        figures.append((ours.nonzeros, ours.passes, seconds, *ratios))
    nonzeros, passes, seconds, by_plain, slowdown, by_whole = zip(*figures, strict=True)
    return {
        "case": case,
        "nonzeros": round(mean(nonzeros)),
        "s": geometric_mean(seconds),
        "passes": mean(passes),
        "F ÷ that with no search": geometric_mean(by_plain),
        "time ÷ that with no search": geometric_mean(slowdown),
        "F ÷ that on all of A at once": geometric_mean(by_whole) if whole else None,
    }


def _large_support(n):
    """Twice as many columns as rows, and a fifth as many effects, of one size."""
    A, _ = cases.gaussian(n, 2 * n, 1, rho=0.9)
    rng = np.random.default_rng(n)
    signal = A[:, rng.choice(2 * n, n // 5, replace=False)] @ rng.choice([-1.0, 1.0], n // 5)
    return A, rng.normal(signal, signal.std() / 4)


def measure(run):
    seeds = range(run.size(8, 1))
    for q, memory in run.size([(20_000, None), (20_000, "4MB"), (200_000, None)], [(12_000, None)]):
        if run.wants(case := f"100 × {q:,}" + (f", in {memory}" if memory else "")):
            yield _row(case, (cases.few_rows(q, seed) for seed in seeds), 0.01, whole=True, memory=memory)
    for n in run.size((2000, 4000, 8000), (400,)):
        if run.wants(case := f"{n:,} × {2 * n:,}"):
            A, b = _large_support(n)
            yield _row(case, [(A, b)], 0.015)
