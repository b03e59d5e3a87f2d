"""`predict` and `top` with very many tasks: the time, and the peak resident memory of a fresh process.

The models are drawn, not fitted, and each is loaded from a file under the same budget. Linux only.
"""

import argparse
import contextlib
import time

import numpy as np
import scipy.sparse as sp
from common import in_child, peak_memory, scratch

import bpiree_dist as bp
from bpiree_dist.cli import main


def save_model(x, path):
    t = x.shape[1]
    bp.Result(sp.csc_array(x), np.zeros(t), 1.0, 0.0, bp.Status.CONVERGED, 0.0, 1, 1.0, [], False, {}).save(
        path
    )


def write_codes(folder, tasks=1_000_000, atoms=256, each=16):
    """Sparse codes of image patches, and a dictionary of 64 pixels."""
    random = np.random.default_rng(0)
    rows = np.arange(0, atoms, atoms // each) + random.integers(atoms // each, size=(tasks, each))
    entries = random.standard_normal(tasks * each), rows.ravel().astype(np.int32)
    save_model(sp.csc_array((*entries, each * np.arange(tasks + 1, dtype=np.int32))), folder / "codes")
    np.save(folder / "atoms.npy", dictionary := random.standard_normal((64, atoms)))
    np.save(folder / "few.npy", dictionary[:4])


def popular_items(random, rows, items, each):
    """Ones at about `each` items a row, which are drawn by a power law."""
    popularity = 1 / (np.arange(items) + 30.0) ** 0.8
    drawn = random.choice(items, rows * each, p=popularity / popularity.sum()).astype(np.int32)
    owners = np.arange(rows, dtype=np.int32).repeat(each)
    return sp.csr_array((np.ones(len(drawn)), (owners, drawn)), shape=(rows, items)).sign()


def write_recommender(folder, users=138_000, items=27_000):
    """Stores of 20 and 2 million clicks, and an X of about 100 weights an item, mostly on popular ones."""
    random = np.random.default_rng(0)
    bp.convert(popular_items(random, users, items, 150), folder / "clicks.zarr", progress=False)
    bp.convert(popular_items(random, users // 10, items, 150), folder / "some.zarr", progress=False)
    x = popular_items(random, items, items, 100).T
    x.data = random.random(x.nnz)
    save_model(x, folder / "recommender")


def call(folder, model, method, rows, memory, *arguments):
    """Its processor time."""
    began = time.process_time()
    getattr(bp.load_result(folder / model, memory=memory), method)(folder / rows, *arguments, memory=memory)
    return time.process_time() - began


def command(folder, line):
    began = time.process_time()
    with contextlib.chdir(folder), contextlib.suppress(SystemExit):
        main(line.split())
    assert (folder / line.split()[-1]).exists()
    return time.process_time() - began


CASES = {
    "predict": (write_codes, call, "codes", "predict", "atoms.npy", "200MB"),
    "predict_mean": (write_codes, call, "codes", "predict_mean", "atoms.npy", "200MB"),
    "top": (write_codes, call, "codes", "top", "atoms.npy", "200MB", 10),
    "npy": (write_codes, command, "predict codes atoms.npy --memory 200MB --out z.npy"),
    "csv": (write_codes, command, "predict codes few.npy --memory 200MB --out z.csv"),
    "recommender": (write_recommender, call, "recommender", "top", "clicks.zarr", "2GB", 10, True),
    "small_budget": (write_recommender, call, "recommender", "top", "some.zarr", "200MB", 10, True),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    names = parser.parse_args().cases
    print(f"the libraries alone: peak {in_child(peak_memory).peak_bytes / 1e6:.0f} MB")
    with scratch(3e9) as folder:
        for write in dict.fromkeys(CASES[name][0] for name in names):
            write(folder)
        for name in names:
            _, run, *arguments = CASES[name]
            done = in_child(run, folder, *arguments)
            times = f"{done.seconds:.1f} s, {done.value:.1f} s of CPU"
            print(f"{name}: peak {done.peak_bytes / 1e6:.0f} MB, {times}", flush=True)
