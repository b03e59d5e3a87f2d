import os

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from helpers.stores import flip_bit

import bpiree_dist as bp

OPTIONS = {"penalty": bp.Lp(0.5), "lam_ratio": 0.05, "intercept": True, "standardize": True}


@pytest.fixture(scope="module")
def problem():
    generator = np.random.default_rng(0)
    A = generator.binomial(2, 0.15, (80, 157)).astype(np.float64)
    A[:, 40:60] = 0
    b = A[:, [3, 77, 156]] @ [2.0, -3.0, 1.5] + 0.1 * generator.standard_normal(80)
    return A, b, bp.solve(A, b, **OPTIONS)


def memmap(A, path):
    np.save(path / "A.npy", A)
    return np.load(path / "A.npy", mmap_mode="r")


KINDS = {
    "dense": lambda A, path: bp.convert(A, path, block_columns=20),
    "int8": lambda A, path: bp.convert(A, path, block_columns=20, dtype="int8"),
    "float32 zstd": lambda A, path: bp.convert(
        A, path, block_columns=20, dtype="float32", compression="zstd"
    ),
    "sparse uint8": lambda A, path: bp.convert(sp.csr_array(A), path, block_columns=20, dtype="uint8"),
    "sparse lz4": lambda A, path: bp.convert(sp.csr_array(A), path, block_columns=20, compression="lz4"),
    "memmap": memmap,
    "zarr": lambda A, path: zarr.create_array(path, data=A, chunks=(33, 50)),
    "dask": lambda A, path: da.from_array(A, chunks=(33, 50)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_storage_gives_the_answer_of_the_plain_array(tmp_path, problem, kind):
    A, b, expected = problem
    result = bp.solve(KINDS[kind](A, tmp_path), b, **OPTIONS)
    assert np.flatnonzero(result.x).tolist() == np.flatnonzero(expected.x).tolist() == [3, 77, 156]
    assert result.objective == pytest.approx(expected.objective, rel=1e-9)


@pytest.mark.parametrize("method", [bp.WorkingSet(), bp.BPIREe(blocks=3)], ids=repr)
@pytest.mark.parametrize("damage", [os.remove, flip_bit, lambda path: os.truncate(path, 100)])
def test_damage_after_a_good_solve_stops_the_next(tmp_path, problem, method, damage):
    A, b, _ = problem
    store = bp.convert(A, tmp_path, block_columns=20)
    options = {"penalty": bp.L1(), "lam": 5.0, "method": method}
    assert bp.solve(store, b, **options).converged
    damage(tmp_path / "A/c/0/2")  # a block of zeros, which Zarr itself would not miss
    with pytest.raises(bp.StoreError, match="block 2 "):
        bp.solve(store, b, **options)
