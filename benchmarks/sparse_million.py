"""A sparse 20,000 × 1,000,000 matrix at 0.1% density: time beside skglm, and peak memory."""

import scipy.sparse as sp
from common import in_child, scratch, show
from peers import cases, nonconvex, report
from peers.run import Run

import bpiree_dist as bp

SHARE = 0.02


def from_store(path, b):
    return nonconvex.ours(cases.Data("", path, b), "ℓ0.5", lam_ratio=SHARE, memory="1GB").objective


def from_memory(path, b):
    return nonconvex.ours(cases.Data("", sp.load_npz(path), b), "ℓ0.5", lam_ratio=SHARE).objective


def main():
    data = cases.Data("sparse", *cases.sparse(20_000, 1_000_000, 0.001, 200))
    with scratch(1e9) as folder:
        print(report.line(nonconvex.compare(Run(folder), data, "ℓ0.5", SHARE)))
        bp.convert(data.A, folder / "A.zarr", progress=False)
        sp.save_npz(folder / "A.npz", data.A, compressed=False)
        for solve, name in ((from_store, "A.zarr"), (from_memory, "A.npz")):
            peak = in_child(solve, folder / name, data.b).peak_bytes
            show(f"peak resident memory, {solve.__name__}", peak / 1e9, unit=" GB")


if __name__ == "__main__":
    main()
