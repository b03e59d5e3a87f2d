"""Convert a 4 GB row-major .npy under memory="500MB", beside a copy of the same file.

Each side starts in a fresh process with the source in the page cache (`--cold` drops it first) and with
nothing waiting to be written. Neither waits for the disk at its end. Our time includes the imports.
"""

import argparse
import os
import shutil
import statistics
import time

import numpy as np
from common import evict, in_child, scratch, show


def write_npy(path, n, q):
    generator = np.random.Generator(np.random.SFC64(0))
    with open(path, "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (n, q)})
        for row in range(0, n, 50):
            file.write(generator.random((min(50, n - row), q)).data)


def convert(source, destination):
    import bpiree_dist as bp

    bp.convert(source, destination, memory="500MB", progress=False)


def check(source, destination):
    import zarr

    expected, found = np.load(source, mmap_mode="r"), zarr.open_array(destination / "A", mode="r")
    for column in (0, expected.shape[1] // 2, expected.shape[1] - 1):
        np.testing.assert_array_equal(found[:, column], expected[:, column])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000)
    parser.add_argument("--columns", type=int, default=100_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--rest", type=float, default=10, help="seconds before each side starts")
    parser.add_argument("--cold", action="store_true")
    options = parser.parse_args()
    with scratch(17 * options.rows * options.columns) as folder:
        source, copy, store = folder / "A.npy", folder / "copy.npy", folder / "A.zarr"
        write_npy(source, options.rows, options.columns)

        def measure(function, destination):
            os.sync()
            # A virtual machine hands freed memory back to its host within seconds, and is slow to regain it.
            # Without a rest, the side that starts sooner after a deletion would run several times faster.
            time.sleep(options.rest)
            if options.cold:
                evict(source)
            return in_child(function, source, destination)

        copies, conversions = [], []
        for _ in range(options.repeats):
            copies.append(measure(shutil.copyfile, copy))
            copy.unlink()
            conversions.append(measure(convert, store))
            check(source, store)
            shutil.rmtree(store)
            print(f"copy {copies[-1].seconds:.2f} s, conversion {conversions[-1].seconds:.2f} s", flush=True)
    copying, converting = (statistics.median(run.seconds for run in runs) for runs in (copies, conversions))
    show("conversion time ÷ copy time", converting / copying)
    show("peak resident memory", max(run.peak_bytes for run in conversions) / 1e6, unit=" MB")


if __name__ == "__main__":
    main()
