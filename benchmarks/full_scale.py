"""A path of 100 λ values on a 32 GB store, 3,000 × 1,340,000, under memory="4GB". Needs 34 GB of disk."""

import time

from common import big_problem, chunk_files, evict, in_child, median_seconds, scratch, target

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
        path, b, _ = big_problem(folder, n=3_000, q=1_340_000)
        cold = median_seconds(lambda: read_once(path), 1, warm_up=False, before=lambda: evict(path))
        print(f"written and read in {time.perf_counter() - began:.0f} s; one cold read takes {cold:.1f} s")
        for penalty in (bp.L1(), bp.Lp(0.5)):
            evict(path)
            (passes, nonzeros), seconds, peak = in_child(follow, path, b, penalty)
            print(
                f"{penalty}: {passes:.2f} passes, {nonzeros} nonzeros, {seconds:.0f} s, {peak / 1e6:.0f} MB"
            )
            target("time in cold reads of the store", seconds / cold, at_most=10)


if __name__ == "__main__":
    main()
