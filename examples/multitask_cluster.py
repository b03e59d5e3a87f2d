"""Fit many tasks on a cluster, with a checkpoint and a result that streams to disk.

python examples/multitask_cluster.py                      # two worker processes on this machine
python examples/multitask_cluster.py deploy/slurm.yaml    # batch jobs; run it in a shared folder
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import bpiree_dist as bp

n, q, tasks = 200, 4_000, 50
rng = np.random.default_rng(0)
A = rng.standard_normal((n, q)) / np.sqrt(n)
truth = np.zeros((q, tasks))
for task in range(tasks):
    truth[rng.choice(q, size=5, replace=False), task] = rng.uniform(1, 2, size=5)

# Workers read A for themselves, so the store must be where they all see it.
with tempfile.TemporaryDirectory(dir=".") as name:
    folder = Path(name)
    store = bp.convert(A, folder / "A.zarr", block_columns=500)
    np.save(folder / "B.npy", A @ truth + 0.01 * rng.standard_normal((n, tasks)))

    if len(sys.argv) > 1:
        cluster = Path(sys.argv[1])
    else:
        cluster = folder / "local.yaml"
        cluster.write_text("system: local\njobs: 2\ntls: false\n")  # TLS needs the cluster extra

    result = bp.solve(
        store,
        folder / "B.npy",
        penalty=bp.Lp(0.5),
        lam=0.02,
        cluster=cluster,
        memory="500MB",
        checkpoint=folder / "checkpoint",  # the same call would resume from here
        out=folder / "result",
    )

    print(result)
    exact = ((result.x != 0) == (truth != 0)).all(axis=0)
    print(f"Tasks whose features were all found, and no others: {exact.sum()} of {tasks}")
