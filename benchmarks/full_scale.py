"""A path of 100 λ values on a 32 GB store, 3,000 × 1,340,000, under memory="4GB". Needs 34 GB of disk."""

import time

from common import (
    chunk_files,
    evict,
    gaussian_store,
    in_child,
    median_seconds,
    planted_response,
    scratch,
    show,
)

import bpiree_dist as bp


def read_once(path):
    buffer = bytearray(16 << 20)
    for file in chunk_files(path):
        with open(file, "rb", buffering=0) as handle:
            while handle.readinto(buffer):
                pass


def follow(path, b, penalty):
    answer = bp.solve_path(path, b, penalty=penalty, lam_min_ratio=0.05, intercept=True, memory="4GB")
    assert answer.converged and len(answer) == 100
    return answer.passes, answer[-1].x_sparse.nnz


def main():
    with scratch(34e9) as folder:
        began = time.perf_counter()
        gaussian_store(path := folder / "A.zarr", 3_000, 1_340_000)
        b = planted_response(path)
        cold = median_seconds(lambda: read_once(path), 1, warm_up=False, before=lambda: evict(path))
        print(f"written and read in {time.perf_counter() - began:.0f} s; one cold read takes {cold:.1f} s")
        for penalty in (bp.L1(), bp.Lp(0.5)):
            evict(path)
            (passes, nonzeros), seconds, peak = in_child(follow, path, b, penalty)
            print(
                f"{penalty}: {passes:.2f} passes, {nonzeros} nonzeros, {seconds:.0f} s, {peak / 1e6:.0f} MB"
            )
            show("time in cold reads of the store", seconds / cold)


if __name__ == "__main__":
    main()
