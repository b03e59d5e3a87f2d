"""Convert a CSV of 100,000 columns, and one with ten times the rows: time and peak memory.

Each conversion runs in a fresh process, with the libraries imported before the clock starts.
"""

import argparse
import shutil
import statistics
import time

import numpy as np
from common import in_child, scratch, show

import bpiree_dist as bp

DISTINCT_ROWS = 7


def write_table(path, rows, columns):
    """A header, row names, and numbers of six digits. Returns the rows, which repeat down the file."""
    values = np.random.default_rng(0).standard_normal((DISTINCT_ROWS, columns)).round(5)
    lines = [",".join(map(str, row)) for row in values.tolist()]
    with open(path, "w") as file:
        file.write("," + ",".join(f"feature{index}" for index in range(columns)) + "\n")
        for row in range(rows):
            file.write(f"sample{row},{lines[row % DISTINCT_ROWS]}\n")
    return values


def convert(small, table, store, memory):
    bp.convert(small, f"{store}-small", progress=False)
    shutil.rmtree(f"{store}-small")
    began = time.perf_counter()
    bp.convert(table, store, memory=memory, progress=False)
    return time.perf_counter() - began


def measure(folder, rows, columns, memory, repeats):
    table, small, store = folder / "wide.csv", folder / "small.csv", folder / "wide.zarr"
    write_table(small, 5, 5)
    values, checked = write_table(table, rows, columns), np.array([0, columns // 2, columns - 1])
    runs = []
    for _ in range(repeats):
        runs.append(in_child(convert, small, table, store, memory))
        stored = bp.open_matrix(store).columns(checked).dense()
        np.testing.assert_array_equal(stored, values[:, checked][np.arange(rows) % DISTINCT_ROWS])
        shutil.rmtree(store)
    seconds, peak = statistics.median(run.value for run in runs), max(run.peak_bytes for run in runs)
    size = table.stat().st_size / 1e6
    print(
        f"{rows:,} × {columns:,}, {size:,.0f} MB: {seconds:.1f} s, {size / seconds:.0f} MB/s, "
        f"peak {peak / 1e6:.0f} MB"
    )
    return seconds, peak


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100, help="of the smaller table")
    parser.add_argument("--columns", type=int, default=100_000)
    parser.add_argument("--memory", default="200MB")
    parser.add_argument("--repeats", type=int, default=1)
    given = parser.parse_args()
    with scratch(25 * 10 * given.rows * given.columns) as folder:
        few, many = (
            measure(folder, rows, given.columns, given.memory, given.repeats)
            for rows in (given.rows, 10 * given.rows)
        )
    show("time for ten times the rows", many[0] / few[0], unit="×")
    show("peak memory for ten times the rows", many[1] / few[1], unit="×")


if __name__ == "__main__":
    main()
