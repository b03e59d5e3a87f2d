"""How fast one thread reads a warm store: by type, by compression, in the checking scan, and by column."""

import argparse
import os
import statistics
from functools import partial

import numpy as np
from common import median_seconds, scratch, show
from threadpoolctl import threadpool_limits

import bpiree_dist as bp
from bpiree_dist.data.stores.store import Store

KINDS = [("float64", None), ("float32", None), ("int8", None), ("int8", "lz4"), ("int8", "zstd")]


def scan(store, residual):
    gradient = []
    for index in range(store.n_blocks):
        with store.block(index) as block:
            gradient.append(block.correlate(residual))
    return np.hstack(gradient)


def first_scan(store, residual):
    return scan(store.for_run(0), residual)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000)
    parser.add_argument("--columns", type=int, default=20_000)
    options = parser.parse_args()
    generator = np.random.default_rng(0)
    genotypes = generator.integers(0, 3, (options.columns, options.rows), dtype=np.int8).T
    residual = generator.standard_normal((1, options.rows))
    columns = np.sort(generator.choice(options.columns, 300, replace=False))
    expected = np.hstack([residual @ part for part in np.array_split(genotypes, 100, axis=1)])
    with scratch(16 * genotypes.size) as folder, threadpool_limits(1):
        stores = {}
        for dtype, compression in KINDS:
            name = f"{dtype} {compression or ''}".strip()
            stores[name] = bp.convert(
                genotypes, folder / name, dtype=dtype, compression=compression, progress=False
            )
            np.testing.assert_allclose(scan(stores[name], residual), expected, atol=1e-9)
            np.testing.assert_array_equal(stores[name].columns(columns).values, genotypes[:, columns])
        os.sync()  # writing back would compete with the scans
        jobs = [(scan, residual), (first_scan, residual), (Store.columns, columns)]
        rounds = {name: [] for name in stores}
        for _ in range(7):  # taking turns spreads a slow spell of the machine over all the stores
            for name, store in stores.items():
                rounds[name].append([median_seconds(partial(job, store, x), 1, False) for job, x in jobs])
        print(f"{'store':12}{'MB':>6}{'scan, ns an entry':>20}{'first scan':>12}{'300 columns, ms':>18}")
        seconds = {}
        for name, store in stores.items():
            seconds[name], first, gathering = map(statistics.median, zip(*rounds[name], strict=True))
            print(
                f"{name:12}{store.describe()['stored_bytes'] / 1e6:6.0f}"
                f"{seconds[name] / genotypes.size * 1e9:20.2f}"
                f"{first / genotypes.size * 1e9:12.2f}{gathering * 1e3:18.1f}"
            )
    show("int8 scan speed ÷ float64 scan speed", seconds["float64"] / seconds["int8"])


if __name__ == "__main__":
    main()
