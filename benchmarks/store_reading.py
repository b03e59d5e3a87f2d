"""How fast one thread reads a warm store: by type, by compression, in the checking scan, and by column."""

import argparse

import numpy as np
from common import median_seconds, scratch, target
from threadpoolctl import threadpool_limits

import bpiree_dist as bp


def scan(store, residual):
    gradient = []
    for index in range(store.n_blocks):
        with store.block(index) as block:
            gradient.append(block.correlate(residual))
    return np.hstack(gradient)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000)
    parser.add_argument("--columns", type=int, default=40_000)
    options = parser.parse_args()
    generator = np.random.default_rng(0)
    genotypes = generator.integers(0, 3, (options.columns, options.rows), dtype=np.int8).T
    residual = generator.standard_normal((1, options.rows))
    gathers = [np.sort(generator.choice(options.columns, 300, replace=False)) for _ in range(20)]
    expected = np.hstack([residual @ part for part in np.array_split(genotypes, 100, axis=1)])
    seconds = {}
    print(f"{'store':14}{'MB':>7}{'ns an entry':>13}{'first scan':>12}{'ms a gather of 300':>20}")
    with scratch(16 * genotypes.size) as folder, threadpool_limits(1):
        for kind in [("float64", None), ("float32", None), ("int8", None), ("int8", "lz4"), ("int8", "zstd")]:
            name = " ".join(filter(None, kind))
            store = bp.convert(genotypes, folder / name, dtype=kind[0], compression=kind[1], progress=False)
            np.testing.assert_allclose(scan(store, residual), expected, atol=1e-9)
            seconds[name] = median_seconds(lambda store=store: scan(store, residual), 7)
            first = median_seconds(lambda store=store: scan(store.for_run(0), residual), 3, warm_up=False)
            some = gathers[:1] if kind[1] else gathers
            gather = median_seconds(lambda store=store, some=some: [store.columns(i).nbytes for i in some], 3)
            print(
                f"{name:14}{store.describe()['stored_bytes'] / 1e6:7.0f}"
                f"{seconds[name] / genotypes.size * 1e9:13.3f}{first / genotypes.size * 1e9:12.3f}"
                f"{gather / len(some) * 1e3:20.2f}"
            )
    target("int8 scan speed ÷ float64 scan speed", seconds["float64"] / seconds["int8"], at_least=2)


if __name__ == "__main__":
    main()
