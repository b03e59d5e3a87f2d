import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr
from helpers.stores import Interrupted, Tiles, assert_holds, contents, example, flip_bit

import bpiree_dist as bp
from bpiree_dist.data.stores.files import LocalFiles


def interrupt(values, path, **attributes):
    with pytest.raises(Interrupted):
        bp.convert(Tiles(values, stop_after=3, **attributes), path, block_columns=4)


def test_an_unfinished_store_is_not_read(tmp_path):
    interrupt(example()[0], tmp_path)
    for use in (bp.open_matrix, bp.verify):
        with pytest.raises(bp.StoreError, match=r"unfinished.*block 3"):
            use(tmp_path)
    assert not (tmp_path / "A" / "zarr.json").exists()  # Zarr would read the absent blocks as zeros


@pytest.mark.parametrize("identity", [None, "file 1"])
def test_resuming_keeps_sound_blocks_and_rewrites_damaged_ones(tmp_path, identity):
    dense, _ = example()
    interrupt(dense, tmp_path, identity=identity)
    flip_bit(tmp_path / "A/c/0/1")
    flip_bit(tmp_path / "unfinished/2", 200)
    kept = (tmp_path / "A/c/0/0").stat()
    store = bp.convert(Tiles(dense, identity=identity), tmp_path, block_columns=4)
    assert (tmp_path / "A/c/0/0").stat().st_mtime_ns == kept.st_mtime_ns
    assert_holds(store, dense)
    bp.verify(store)
    np.testing.assert_allclose(zarr.open_group(tmp_path)["spread"][:], 11 * dense.var(axis=0))
    assert not (tmp_path / "unfinished").exists()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"identity": "file 2"}, {}, "another source"),
        ({"values": example(seed=1)[0]}, {}, "other values in block 0"),
        ({"values": example(shape=(11, 24))[0]}, {}, "shape"),
        ({}, {"dtype": "float32"}, "dtype float64, not float32"),
        ({}, {"compression": "zstd"}, "compression"),
        ({}, {"block_columns": 5}, "block_columns 4, not 5"),
    ],
)
def test_only_the_same_conversion_resumes(tmp_path, change, options, message):
    interrupt(example()[0], tmp_path, identity="file 1")
    before = contents(tmp_path)
    source = Tiles(**{"values": example()[0], "identity": "file 1", **change})
    with pytest.raises(bp.InputError, match=f"already exists.*{message}"):
        bp.convert(source, tmp_path, **{"block_columns": 4, **options})
    assert contents(tmp_path) == before


@pytest.mark.parametrize("sparse", [False, True])
def test_a_full_disk_at_any_write_can_be_resumed_under_another_budget(tmp_path, monkeypatch, sparse):
    dense, values = example(sparse, (11, 8))
    write, writes = LocalFiles.write, []

    def failing(files, key, data):
        writes.append(key)
        if len(writes) > allowed:
            raise OSError(28, "No space left on device")
        write(files, key, data)

    for allowed in range(1000):
        path = tmp_path / str(allowed)
        writes.clear()
        with monkeypatch.context() as patch:
            patch.setattr(LocalFiles, "write", failing)
            try:
                bp.convert(Tiles(values, "rows"), path, memory="10kB")
                break
            except (OSError, bp.InputError) as error:
                assert "No space" in str(error)
        with pytest.raises(bp.StoreError):
            bp.open_matrix(path)
        assert_holds(bp.convert(Tiles(values, "rows"), path, memory="1MB"), dense)
        bp.verify(path)
    assert allowed > 15


def test_a_running_conversion_is_not_joined_and_a_killed_one_resumes(tmp_path):
    code = """if True:
        import os, sys, time
        from helpers.stores import Tiles, example
        import bpiree_dist as bp

        class Stalling(Tiles):
            def pieces(self, max_bytes):
                for piece in super().pieces(max_bytes):
                    if piece.column == 16:
                        print(flush=True)
                        time.sleep(120)
                    yield piece

        bp.convert(Stalling(example()[0]), sys.argv[1], block_columns=4)
    """
    command = [sys.executable, "-c", code, tmp_path]
    dense, _ = example()
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[2]) as child:
        try:
            assert child.stdout.readline()
            with pytest.raises(bp.InputError, match="another conversion is writing"):
                bp.convert(Tiles(dense), tmp_path, block_columns=4)
        finally:
            child.kill()
    assert child.returncode == -signal.SIGKILL
    kept = (tmp_path / "A/c/0/0").stat().st_mtime_ns
    assert_holds(bp.convert(Tiles(dense), tmp_path, block_columns=4), dense)
    assert (tmp_path / "A/c/0/0").stat().st_mtime_ns == kept
