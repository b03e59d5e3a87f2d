"""The time of a sweep of BPIREe, over that of the plain NumPy reference that the tests use."""

import statistics
import sys
import time
from pathlib import Path

import numpy as np
from common import show
from threadpoolctl import threadpool_limits

import bpiree_dist as bp
from bpiree_dist.model.limits import usable_cores
from bpiree_dist.paper.problems import example_1, example_2

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from helpers import paper_reference as reference

SMOOTHING = {"eps0": 1.0, "mu": 0.95}
CASES = {
    "Example 1": (example_1, reference.log(0.1), {}),
    "Example 2, small, eps=0.01": (lambda seed: example_2(seed, "small", 0.01), reference.lp(0.1, 0.01), {}),
    "Example 2, large, eps=0.01": (lambda seed: example_2(seed, "large", 0.01), reference.lp(0.1, 0.01), {}),
    "Example 2, small, adaptive": (lambda seed: example_2(seed, "small"), reference.lp(0.1, 0), SMOOTHING),
    "Example 2, large, adaptive": (lambda seed: example_2(seed, "large"), reference.lp(0.1, 0), SMOOTHING),
}


def ratio(example, penalty, smoothing, threads):
    """Both sides do the same sweeps. Neither is charged for its first, which includes finding L."""
    A, m = example.A, example.blocks
    options = {"method": bp.BPIREe(m), "threads": threads, "progress": False}
    result = bp.solve(A, example.B, penalty=example.penalty, lam=example.lam, **options)
    ours = result.history[-1].seconds - result.history[0].seconds

    width = A.shape[1] // m
    blocks = [slice(j * width, (j + 1) * width) for j in range(m)]
    norms = [step.lipschitz for step in list(result.steps)[:m]]
    order = list(range(m)) * result.sweeps
    B = example.B.reshape(len(A), -1)
    with threadpool_limits(threads):
        steps = reference.iterates(A, B, penalty, example.lam, blocks, order, norms=norms, **smoothing)
        times = [(time.perf_counter(), X) for X, _ in steps]
    np.testing.assert_allclose(times[-1][1], result.x_sparse.toarray(), atol=1e-9)
    return ours / (times[-1][0] - times[m - 1][0])


def main():
    for name, (make, penalty, smoothing) in CASES.items():
        for threads in sorted({1, usable_cores()}):
            ratios = [ratio(make(seed), penalty, smoothing, threads) for seed in range(5)]
            show(f"{name}, {threads} thread(s)", statistics.median(ratios))


if __name__ == "__main__":
    main()
