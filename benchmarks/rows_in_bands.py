"""`Rows` under a budget that cannot hold the residual, beside the same fit with ample memory.

Each fit runs in a process of its own, from files. Its memory is the rise of the resident peak, mapped files
included, once a tiny fit has loaded the libraries. Times are CPU seconds. Linux only.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from common import gaussian_store, in_child, peak_memory, scratch

import bpiree_dist as bp

AMPLE = "16GB"


def noisy(signal, share, random):
    return signal + share * np.sqrt(np.mean(signal**2)) * random.standard_normal(signal.shape)


def sources(folder, data, scale):
    """Six sources with smooth time courses, seen through an MEG lead field."""
    random = np.random.default_rng(0)
    A = np.load(data / "meg_lead_field.npz")["A"].astype(float)
    A /= np.linalg.norm(A, axis=0)
    active = random.choice(A.shape[1], 6, replace=False)
    times = int(20_000 * scale)
    courses = random.standard_normal((6, times)).cumsum(axis=1) / times**0.5
    bp.convert(A, folder / "A.zarr", progress=False)
    return noisy(A[:, active] @ courses, 0.2, random), {"lam_ratio": 0.02}


def mixtures(folder, data, scale):
    """Pixels that each mix three of nine minerals."""
    random = np.random.default_rng(0)
    A = np.load(data / "usgs_minerals.npz")["A"].astype(float)
    present = random.choice(A.shape[1], 9, replace=False)
    shares = np.zeros((int(100_000 * scale), 9))
    shares[:, :3] = random.dirichlet(np.ones(3), len(shares))
    bp.convert(A, folder / "A.zarr", progress=False)
    B = noisy(A[:, present] @ random.permuted(shares, axis=1).T, 10**-1.5, random)
    return B, {"lam_ratio": 1e-4, "positive": True}


def store(folder, data, scale):
    """Tasks that each use ten of the same hundred columns of a 5,000 × 20,000 store."""
    import zarr

    random = np.random.default_rng(0)
    gaussian_store(folder / "A.zarr", 5000, 20_000)
    columns = zarr.open_array(folder / "A.zarr" / "A", mode="r")[:, ::200]
    X = sp.random_array((100, int(3000 * scale)), density=0.1, rng=random)
    return noisy(columns @ X, 0.5, random), {"lam_ratio": 0.1, "intercept": True}


CASES = {"sources": (sources, 100e6), "mixtures": (mixtures, 100e6), "store": (store, 200e6)}


def fit(folder, penalty, memory, options):
    options = options | {"penalty": bp.Rows(penalty), "progress": False}
    bp.solve(
        folder / "tiny.zarr", folder / "tiny.npy", memory=4000, **options | {"penalty": bp.Rows(bp.L1())}
    )
    before = peak_memory()
    began = time.process_time()
    result = bp.solve(folder / "A.zarr", folder / "B.npy", memory=memory, **options)
    return time.process_time() - began, peak_memory() - before, result.objective, result.status.value


def report(name, arguments):
    write, memory = CASES[name]
    memory = arguments.memory or memory
    penalty = bp.L1() if arguments.lasso else bp.Lp(0.5)
    with scratch(2e9) as folder:
        B, options = write(folder, arguments.data, arguments.scale)
        np.save(folder / "B.npy", B)
        np.save(folder / "tiny.npy", B[:4, :50])
        bp.convert(np.eye(4), folder / "tiny.zarr", progress=False)
        seconds, peak, objective, status = in_child(fit, folder, penalty, memory, options).value
        print(
            f"{name}, {B.shape[1]:,} tasks in {memory / 1e6:.0f} MB: {seconds:.1f} s, {peak / 1e6:.0f} MB, "
            f"F = {objective:.10g}, {status}",
            flush=True,
        )
        if not arguments.alone:
            ample = in_child(fit, folder, penalty, AMPLE, options).value
            print(
                f"  over ample memory ({ample[0]:.1f} s, {ample[1] / 1e6:.0f} MB, {ample[3]}): time "
                f"{seconds / ample[0]:.3g}, memory {peak / ample[1]:.3g}, F {objective / ample[2]:.10g}",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--data", type=Path, help="the folder of meg_lead_field.npz and usgs_minerals.npz")
    parser.add_argument("--scale", type=float, default=1.0, help="of the numbers of tasks")
    parser.add_argument("--memory", type=float, help="in bytes, in place of each case's own budget")
    parser.add_argument("--lasso", action="store_true", help="L1() in place of Lp(0.5)")
    parser.add_argument("--alone", action="store_true", help="leave out the ample fit, which can take hours")
    arguments = parser.parse_args()
    if arguments.data is None and set(arguments.cases) != {"store"}:
        parser.error("sources and mixtures need --data")
    for name in arguments.cases:
        report(name, arguments)
