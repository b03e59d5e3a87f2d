"""Fit a matrix that is larger than the memory budget, on one machine.

The matrix here takes 160 MB and the budget is 50 MB; the same lines serve for 160 GB.
"""

import tempfile
from pathlib import Path

import numpy as np

import bpiree_dist as bp

n, q = 1_000, 40_000
rng = np.random.default_rng(0)
truth = rng.choice(q, size=20, replace=False)

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)

    # Your data would already be in a file. This one is written a few rows at a time.
    rows = np.lib.format.open_memmap(folder / "A.npy", mode="w+", dtype=np.float32, shape=(n, q))
    for start in range(0, n, 100):
        rows[start : start + 100] = rng.standard_normal((100, q), dtype=np.float32)
    b = rows[:, truth] @ rng.choice([-1.0, 1.0], size=20) + 0.5 * rng.standard_normal(n)
    del rows

    A = bp.convert(folder / "A.npy", folder / "A.zarr", memory="50MB")
    result = bp.solve(A, b, penalty=bp.Lp(0.5), lam_ratio=0.05, memory="50MB")

    print(result)
    print(f"True features found: {np.count_nonzero(result.x[truth])} of {len(truth)}")
    print(f"Residual standard deviation: {np.std(b - result.predict(A)):.2f} (the noise has 0.50)")
