import pickle
import sys
from decimal import Decimal

import dask.array as da
import numpy as np
import psutil
import pytest
import scipy.sparse as sp
import zarr
from helpers.stores import assert_holds, example, scanned

import bpiree_dist as bp
from bpiree_dist.data.inputs import load_matrix
from bpiree_dist.data.matrices import in_place
from bpiree_dist.data.matrices.adapters import as_matrix


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(in_place, "_BLOCK_BYTES", 400)
    monkeypatch.setattr(in_place, "_WINDOW_BYTES", 400)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize(
    ("given", "kept"),
    [
        ("?", "u1"),
        ("i1", "i1"),
        ("i8", "i8"),
        ("f2", "f4"),
        ("f4", "f4"),
        (">f8", "f8"),
        (">i2", "i2"),
        ("g", "f8"),
    ],
)
def test_arrays_keep_a_compact_native_type(order, given, kept):
    values = example(dtype=given)[0].copy(order)
    matrix = as_matrix(values)
    assert matrix.dtype == kept
    assert_holds(matrix, values.astype(float))
    assert np.shares_memory(matrix.values, values) == (given in (kept, "?"))


def test_lists_objects_and_views():
    dense, _ = example()
    assert_holds(as_matrix(dense.tolist()), dense)
    assert_holds(as_matrix(dense[::-2, 3:]), dense[::-2, 3:])
    assert_holds(as_matrix(np.ma.array(dense)), dense)
    assert_holds(as_matrix([[Decimal("0.5"), 10**20]]), np.array([[0.5, 1e20]]))


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.eye(2) * 1j, "complex"),
        (sp.csr_array(np.eye(2) * 1j), "complex"),
        (da.ones((2, 2), dtype=complex), "complex"),
        ([["a", "b"]], "text"),
        (np.array([[1, "2"]], dtype=object), "the text '2' at row 0, column 1"),
        ([[1, None]], "None at row 0, column 1"),
        (np.zeros((2, 2), "M8[D]"), "dates"),
        (np.ones(3), "2-D"),
        (da.ones((2, 2, 2)), "2-D"),
        (np.ones((0, 3)), "empty"),
        (sp.csc_array((3, 0)), "empty"),
        ([[1, 2], [3]], "same length"),
        (None, "not NoneType"),
        (np.ma.masked_equal(np.eye(2), 0), "masked value at row 0, column 1"),
        (da.ones((4, 2))[da.arange(4) > 1], "unknown shape"),
    ],
)
def test_bad_input_is_named(value, message):
    with pytest.raises(bp.InputError, match=f"^Z .*{message}"):
        as_matrix(value, "Z")


@pytest.mark.parametrize("kind", [sp.csr_matrix, sp.csc_array, sp.coo_array, sp.lil_matrix, sp.dok_array])
@pytest.mark.parametrize("dtype", ["?", "i1", "f8"])
def test_sparse_kinds(kind, dtype):
    dense, _ = example(dtype=dtype)
    assert_holds(as_matrix(kind(dense)), dense)


@pytest.mark.parametrize("kind", [sp.csc_array, sp.csr_matrix])
def test_unsorted_repeated_entries_add_up_in_a_copy(kind):
    values = kind(([1.0, 2.0, 3.0, 4.0], [1, 0, 1, 0], [0, 3, 4]), shape=(2, 2))
    matrix = as_matrix(values)
    assert matrix.values.nnz == 3
    assert_holds(matrix, values.toarray())
    assert (values.data.tolist(), values.indices.tolist()) == ([1, 2, 3, 4], [1, 0, 1, 0])


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("dtype", ["f8", ">f4"])
@pytest.mark.parametrize("cache_bytes", [0, 10**6])
def test_memmaps_and_their_views(tmp_path, small_blocks, order, dtype, cache_bytes):
    dense = example(dtype=dtype)[0].copy(order)
    np.save(tmp_path / "A.npy", dense)
    mapped = np.load(tmp_path / "A.npy", mmap_mode="r")
    for view in (lambda x: x, lambda x: x[2:, ::-2], lambda x: x.T):
        matrix = as_matrix(view(mapped))
        assert_holds(matrix.for_run(cache_bytes), view(dense))
        assert_holds(pickle.loads(pickle.dumps(matrix)), view(dense))
    assert as_matrix(mapped).fingerprint() == as_matrix(dense).fingerprint()


@pytest.mark.parametrize("mode", ["c", "r+"])
def test_unsaved_changes_to_a_memmap_survive(tmp_path, mode):
    np.save(tmp_path / "A.npy", np.zeros((50, 50)))
    mapped = np.load(tmp_path / "A.npy", mmap_mode=mode)
    mapped[:] = 7
    assert_holds(as_matrix(mapped), np.full((50, 50), 7))
    assert (mapped == 7).all()


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's count of mapped pages")
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_large_memmap_does_not_stay_resident(tmp_path, order):
    np.save(tmp_path / "A.npy", np.ones((1000, 6000), order=order))
    matrix = as_matrix(np.load(tmp_path / "A.npy", mmap_mode="r")).for_run(10**6)
    for index in range(matrix.n_blocks):
        with matrix.block(index) as block:
            assert block.values.min() == 1
    assert matrix.columns(np.arange(0, 6000, 50)).values.min() == 1
    (mapping,) = (item for item in psutil.Process().memory_maps() if item.path == str(tmp_path / "A.npy"))
    assert mapping.rss < matrix.nbytes / 10


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("chunks", [(4, 3), (11, 6), (2, 23)])
def test_zarr_arrays_are_read_in_place(tmp_path, monkeypatch, small_blocks, zarr_format, chunks):
    dense, _ = example()
    monkeypatch.chdir(tmp_path)
    array = zarr.create_array("A.zarr", data=dense, chunks=chunks, zarr_format=zarr_format)
    matrices = [as_matrix(array), load_matrix("A.zarr", 10**9)]
    monkeypatch.chdir("/")
    for matrix in matrices:
        assert matrix.location == str(tmp_path / "A.zarr")
        assert matrix.n_blocks > 1
        assert_holds(pickle.loads(pickle.dumps(matrix.for_run(1500))).for_run(1500), dense)
    assert matrix.columns(np.array([0])).bytes_read == 88 * chunks[1]
    assert matrix.fingerprint() == as_matrix(dense).fingerprint()


def test_dask_arrays_are_read_in_place(small_blocks):
    dense, _ = example()
    lazy = da.from_array(dense, chunks=((5, 6), (2, 7, 14)))
    for array in (lazy, lazy.map_blocks(sp.csc_array)):
        view = as_matrix(array).for_run(10**6)
        assert view.location is None
        assert_holds(view, dense)
        assert_holds(view, dense)
    masked = scanned(as_matrix(da.ma.masked_equal(lazy, 0)))
    np.testing.assert_array_equal(np.isnan(masked), dense == 0)


def test_a_stores_address(tmp_path):
    dense, _ = example()
    store = bp.convert(dense, tmp_path / "A.zarr")
    assert as_matrix(store) is store
    assert_holds(load_matrix(tmp_path / "A.zarr", 10**9), dense)
    with pytest.raises(bp.StoreError, match="no store at"):
        bp.open_matrix(tmp_path / "absent.zarr")
