"""Absurd input is refused before it takes the memory, with advice that can be followed."""

import gzip
import re
import struct
import tracemalloc
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
import zarr

import bpiree_dist as bp
from bpiree_dist.data.readers import open_source
from bpiree_dist.data.stores.room import check_blocks

MILLION = 10**6
BANNER = b"%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_repeated(name, start, unit, millions):
    """A small compressed file that holds `start` and then millions of `unit`."""
    with open(name, "wb") as file:
        file.write(gzip.compress(start) + gzip.compress(unit * MILLION) * millions)


def write_with_hole(name, start, size, end=b""):
    with open(name, "wb") as file:
        file.write(start)
        file.truncate(size)
        file.seek(size)
        file.write(end)


def refusal(name, most_bytes=20 * MILLION, **options):
    tracemalloc.start()
    try:
        with pytest.raises(bp.InputError, match=re.escape(name)) as caught:
            bp.convert(name, "out.zarr", memory="100MB", **options)
        assert tracemalloc.get_traced_memory()[1] < most_bytes
    finally:
        tracemalloc.stop()
    return str(caught.value)


@pytest.mark.parametrize(
    ("name", "start", "unit", "millions", "cause"),
    [
        ("A.csv", b"", b"1,", 2000, "line 1 .* 100,000,000 characters in a line"),
        ("A.csv", b"a,b\n1,2\n3,", b"4", 2, "line 3 .* 1,000,000 characters in a cell"),
        ("A.csv", b'a,b\n1,2\n3,"', b"4,", 1, "line 3 .* not closed within"),
        ("A.csv", b"", b"1;", 6, "5,000,000 cells"),
        ("A.csv", b"", b"1 \t", 6, "5,000,000 cells"),
        ("A.svm", b"1 ", b"1:1 ", 6, "5,000,000 cells"),
        ("A.mtx", BANNER + b"%", b"x", 2000, "line 2 .* 10,000,000 characters in a line"),
        ("A.mtx", BANNER, b"%\n", 2000, "2,000,000 lines on end"),
        ("A.npy", b"\x93NUMPY\x02\x00" + struct.pack("<I", 2000 * MILLION), b" ", 2000, "header"),
    ],
)
def test_endless_text(name, start, unit, millions, cause):
    write_repeated(name, start, unit, millions)
    with pytest.raises(bp.InputError, match=cause) as caught:
        open_source(name)
    assert name in str(caught.value)


def test_long_rows_within_the_limits_are_read():
    values = np.random.default_rng(0).random((3, 45_000))
    for delimiter in (",", "   "):
        np.savetxt("A.txt", values, delimiter=delimiter)  # each line has over a million characters
        assert (open_source("A.txt").to_array() == values).all()


def test_endless_headers():
    size = 10**9
    write_with_hole("A.parquet", b"PAR1\x15", size, struct.pack("<I", size - 9) + b"PAR1")
    write_with_hole("A.npz", b"PK\x03\x04", size, struct.pack("<4s4H2IH", b"PK\5\6", 0, 0, 1, 1, size, 0, 0))
    for name, header in (("A.zarr", "zarr.json"), ("B.zarr", ".zattrs")):
        zarr.create_array(name, shape=(2, 2), dtype="f8", zarr_format=3 if name == "A.zarr" else 2)
        write_with_hole(f"{name}/{header}", b"{", size)
    for name in ("A.parquet", "A.npz", "A.zarr", "B.zarr"):
        assert "its header takes more than" in refusal(name)


def test_an_endless_cell_in_parquet():
    pq.write_table(pa.table({"id": ["x" * 4 * MILLION, "y"], "a": [1.0, 2]}), "A.parquet")
    assert "characters in a cell" in refusal("A.parquet")


def test_what_is_held_whole_must_fit_the_budget():
    with gzip.open("A.mtx", "wb") as file:
        file.write(b"%%MatrixMarket matrix array real symmetric\n9000 9000\n1\n")
    sp.save_npz("small.npz", sp.coo_array(np.eye(2)))
    with zipfile.ZipFile("small.npz") as small, zipfile.ZipFile("A.npz", "w") as archive:
        for member in small.namelist():
            archive.writestr(member, small.read(member))
        archive.getinfo("data.npy").file_size = 10**9
    for name in ("A.mtx", "A.npz"):
        assert "read whole" in refusal(name)


def test_the_block_columns_that_are_advised_will_do():
    with pytest.raises(bp.InputError, match=r"A\.npy .* block_columns .* to 2 or less"):
        check_blocks("A.npy", (10**8, 5), 10**11, 5 * 8 * 10**8, 8 * 10**8)
    check_blocks("A.npy", (10**8, 5), 10**11, 2 * 8 * 10**8, 8 * 10**8)
