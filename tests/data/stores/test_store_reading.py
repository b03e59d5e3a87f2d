import json
import os
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
import zarr
from helpers.stores import Tiles, assert_holds, example, flip_bit, scanned

import bpiree_dist as bp
from bpiree_dist.data.stores import chunks

DAMAGE = {
    "is missing": os.remove,
    "is truncated": lambda path: os.truncate(path, 9),
    "is truncated: it has 0 bytes": lambda path: os.truncate(path, 0),
    "is too long": lambda path: os.truncate(path, 9999),
    "fails its checksum": flip_bit,
}
CHUNKS = [(False, "A/c/0/2"), (True, "A/data/2/c/0"), (True, "A/indices/2/c/0")]


@pytest.mark.parametrize("cause", DAMAGE)
@pytest.mark.parametrize(("sparse", "key"), CHUNKS)
@pytest.mark.parametrize("compression", [None, "zstd"])
def test_damage_during_a_run_names_the_block(tmp_path, cause, sparse, key, compression):
    dense, values = example(sparse)
    view = bp.convert(values, tmp_path, block_columns=5, compression=compression).for_run(0)
    assert_holds(view, dense)
    DAMAGE[cause](tmp_path / key)
    for use in (scanned, bp.verify, lambda store: store.columns(np.array([1, 10, 11, 22]))):
        with pytest.raises(bp.StoreError, match=rf"block 2 .*\(columns 10 to 14\).* {key} {cause}"):
            use(view)
    np.testing.assert_array_equal(view.columns(np.array([1, 22])).dense(), dense[:, [1, 22]])


@pytest.mark.parametrize("sparse", [False, True])
def test_verify_notices_a_change_to_any_file(tmp_path, sparse):
    source = Tiles(example(sparse)[1], row_names=list("abcdefghijk"))
    bp.convert(source, tmp_path, block_columns=12)
    for path in filter(os.path.isfile, list(tmp_path.rglob("*"))):
        saved = path.read_bytes()
        for damage in (flip_bit, os.remove):
            damage(path)
            with pytest.raises(bp.StoreError):
                bp.verify(tmp_path)
        path.write_bytes(saved)
    bp.verify(tmp_path)


def test_verify_lists_every_fault(tmp_path):
    bp.convert(example()[0], tmp_path, block_columns=5)
    for name in ("A/c/0/0", "A/c/0/4", "spread/c/0"):
        flip_bit(tmp_path / name, 400 if name.endswith("4") else 0)  # the last chunk's padding counts too
    with pytest.raises(bp.StoreError, match=r"(?s)3 faults.*spread.*block 0.*block 4"):
        bp.verify(tmp_path)
    with pytest.raises(bp.StoreError, match="spread"):
        bp.open_matrix(tmp_path).known_moments(1)


def test_swapped_chunks_are_noticed(tmp_path):
    store = bp.convert(example()[0], tmp_path, block_columns=5)
    shutil.copy(tmp_path / "A/c/0/0", tmp_path / "A/c/0/1")
    with pytest.raises(bp.StoreError, match=r"block 1 .* column 7"):
        store.columns(np.array([7]))


@pytest.mark.parametrize(
    ("change", "message"), [({"format": 3}, "upgrade"), ({"shape": [5, 23]}, "checksum")]
)
def test_a_changed_manifest_is_refused(tmp_path, change, message):
    bp.convert(example()[0], tmp_path)
    document = json.loads((tmp_path / "zarr.json").read_text())
    document["attributes"]["bpiree"].update(change)
    (tmp_path / "zarr.json").write_text(json.dumps(document))
    with pytest.raises(bp.StoreError, match=message):
        bp.open_matrix(tmp_path)


def test_users_may_add_attributes_and_move_a_store(tmp_path):
    dense, _ = example()
    bp.convert(dense, tmp_path / "old")
    zarr.open_group(tmp_path / "old").attrs["study"] = "wheat"
    (tmp_path / "old").rename(tmp_path / "né w")
    assert_holds(bp.open_matrix(f"file://{tmp_path}/né w/"), dense)
    bp.verify(tmp_path / "né w")


def test_what_is_not_a_store_is_told_apart_from_nothing(tmp_path):
    zarr.create_array(tmp_path / "array", data=np.eye(3))
    np.save(tmp_path / "A.npy", np.eye(3))
    for name, message in [("array", "not a store"), ("A.npy", "not a store"), ("absent", "no store at")]:
        with pytest.raises(bp.StoreError, match=message):
            bp.open_matrix(tmp_path / name)
    for address in (None, "", np.eye(3), "nonsense://A.zarr"):
        with pytest.raises(bp.InputError, match="address"):
            bp.open_matrix(address)


@pytest.mark.parametrize("wrap", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("compression", [None, "zstd", "lz4"])
def test_a_matrix_of_zeros_works(tmp_path, wrap, compression):
    store = bp.convert(wrap(np.zeros((4, 7))), tmp_path, block_columns=3, compression=compression)
    assert_holds(store, np.zeros((4, 7)))
    bp.verify(store)


def test_each_run_checks_a_block_once(tmp_path, monkeypatch):
    store, sums, checksum = bp.convert(example()[0], tmp_path, block_columns=5), [], chunks.checksum
    monkeypatch.setattr(chunks, "checksum", lambda data: sums.append(0) or checksum(data))
    for runs in (1, 2):
        view = store.for_run(0)
        scanned(view)
        scanned(view)
        assert len(sums) == 5 * runs


def test_a_view_may_outlive_its_block_and_nothing_stays_open(tmp_path):
    dense, _ = example()
    store = bp.convert(dense, tmp_path, block_columns=5)
    with store.block(1) as block:
        lingering = block.values[:, 2]
    np.testing.assert_array_equal(lingering, dense[:, 7])
    del block, lingering
    assert_holds(store, dense)
    process = psutil.Process()
    assert not [file for file in process.open_files() if file.path.startswith(str(tmp_path))]


@pytest.mark.parametrize("sparse", [False, True])
def test_compressed_blocks_are_cached_in_their_own_type_within_the_limit(tmp_path, sparse):
    dense = np.random.default_rng(0).integers(1, 100, (100, 40), dtype=np.int8)
    store = bp.convert(sp.csc_array(dense) if sparse else dense, tmp_path, block_columns=4, compression="lz4")
    column, indices = store.nbytes // 40, np.array([1, 38])
    assert store.columns(indices).bytes_read == 8 * column
    view = store.for_run(5 * store.block_memory)  # two blocks' room is for reading ahead
    np.testing.assert_array_equal(scanned(view), dense)
    assert view.columns(indices).bytes_read == 5 * column
    shutil.rmtree(tmp_path / "A")
    np.testing.assert_array_equal(view.columns(np.arange(12)).dense(), dense[:, :12])
    with pytest.raises(bp.StoreError, match="block 3"):
        view.columns(np.array([12]))


@pytest.mark.parametrize("compression", [None, "zstd", "lz4"])
def test_threads_share_a_view(tmp_path, compression):
    dense, _ = example(shape=(300, 100))
    view = bp.convert(dense, tmp_path, block_columns=7, compression=compression).for_run(100_000)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: assert_holds(view, dense), range(12)))


@pytest.mark.parametrize("indices", [[3, 2], [2, 2], [-1], [23]])
def test_a_gather_refuses_columns_that_it_would_misread(tmp_path, indices):
    with pytest.raises(IndexError):
        bp.convert(example()[0], tmp_path).columns(np.array(indices))


def test_a_store_travels_as_its_address_and_notices_a_replacement(tmp_path, monkeypatch):
    dense, _ = example(shape=(2, 5000))
    monkeypatch.chdir(tmp_path)
    store = bp.convert(Tiles(dense, tile=(2, 999), column_names=list(map(str, range(5000)))), "A.zarr")
    assert store.column_names[-1] == "4999"
    message = pickle.dumps(store.for_run(10**6))
    assert len(message) < 2000
    monkeypatch.chdir("/")
    assert_holds(pickle.loads(message).for_run(0), dense)
    shutil.rmtree(tmp_path / "A.zarr")
    with pytest.raises(bp.StoreError, match="no store at"):
        pickle.loads(message).for_run(0)
    bp.convert(dense + 1, tmp_path / "A.zarr")
    with pytest.raises(bp.StoreError, match="different store"):
        pickle.loads(message).for_run(0)
    with pytest.raises(bp.StoreError):
        scanned(store)
