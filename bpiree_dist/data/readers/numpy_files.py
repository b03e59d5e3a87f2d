"""NumPy's .npy and .npz files, and the .npz files of SciPy's sparse matrices."""

import math
import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.lib import format as npy

from bpiree_dist.data.limits import check_header, check_held
from bpiree_dist.data.matrices.dtypes import working_dtype
from bpiree_dist.data.readers.arrays import CompressedSource, open_array, sparse_source
from bpiree_dist.data.readers.container import Entry, open_entry, unreadable
from bpiree_dist.data.readers.files import open_bytes, plain_size, reading
from bpiree_dist.data.readers.options import ReadOptions
from bpiree_dist.data.readers.views import arranged
from bpiree_dist.data.source import Piece, Source, bands, matrix_shape
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array
from bpiree_dist.model.system import HAS_PREAD

_SHORTEST_READ = 2048  # bytes; below this, jumping from row to row costs more than a second pass
_LARGEST_HEADER = 10_000  # NumPy's own limit, which it tests only after reading
_LARGEST_DIRECTORY = 4_000_000  # of a zip archive: about 70,000 arrays
_SPARSE_PLACES = {"indptr", "row", "coords", "offsets"}
_READ_BYTES = 16 << 20  # a decompressor makes a copy of this size


def open_npy(path: str, options: ReadOptions, as_response: bool) -> Source:
    stored = _Stored(partial(open_bytes, path), plain_size(path), path)
    stored.plain_path = None if stored.size is None else path
    return arranged(stored.source(as_response), options)


def open_npz(path: str, options: ReadOptions, as_response: bool) -> Source:
    with open(path, "rb") as file:
        zipfile.ZipFile(_Header(file, path, _LARGEST_DIRECTORY)).close()
    archive = zipfile.ZipFile(path)  # closed once nothing refers to it
    sizes = {item.filename: item.file_size for item in archive.infolist()}
    members, entries = {}, {}
    for member in (member for member in sizes if member.endswith(".npy")):
        key, name = member[:-4], f"{member[:-4]!r} in {path}"
        try:
            item = members[key] = _Stored(partial(_open_member, archive, member), sizes[member], name)
            entries[key] = Entry(item.shape, item.dtype.kind in "biufc", item.source)
        except Exception as error:  # zipfile, its decompressors and NumPy have a dozen types between them
            entries[key] = unreadable(name, error)
    if not entries and sizes:
        raise InputError(f"{path} is a zip archive without NumPy arrays; unpack it, and give the file inside")
    if (
        {"format", "shape", "data"} <= entries.keys()
        and entries.keys() & _SPARSE_PLACES
        and options.key is None
    ):
        for key in (entries.keys() - members.keys()) & {
            "format",
            "shape",
            "data",
            "indices",
            *_SPARSE_PLACES,
        }:
            entries[key].open(as_response)  # says why it cannot be read
        return arranged(_open_sparse(path, members), options)
    return open_entry(path, entries, options, as_response)


@contextmanager
def _open_member(archive: zipfile.ZipFile, member: str) -> Iterator[Any]:
    with archive.open(member) as file:
        if (item := archive.getinfo(member)).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            check_held(f"{member!r:.60} in {archive.filename}, which is unpacked whole", item.file_size)
        yield file


class _Header:
    """A file that refuses a long read. Parsers fetch a header in one read, of whatever length it declares."""

    def __init__(self, file: Any, name: str, most: int) -> None:
        self._file, self._name, self._most = file, name, most
        self.seek, self.tell = file.seek, file.tell

    def read(self, size: int = -1) -> bytes:
        check_header(self._name, size, self._most)
        return self._file.read(size)


class _Stored:
    """One array in .npy form, of which only the header has been read."""

    plain_path: str | None = None
    """The file, where it holds just this array, uncompressed."""

    def __init__(
        self, opener: Callable[[], AbstractContextManager[Any]], size: int | None, name: str
    ) -> None:
        self.opener, self.size, self.name = opener, size, name
        with opener() as file:
            is_first_version = npy.read_magic(file) == (1, 0)
            read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
            self.shape, self.by_columns, self.dtype = read_header(_Header(file, name, _LARGEST_HEADER))
            self.offset = file.tell()

    def check(self) -> None:
        if self.dtype.hasobject:
            raise InputError(
                f"{self.name} holds pickled Python objects, which are never loaded because they can run "
                "code; save it again as numbers or as text (astype(float) or astype(str))"
            )
        needed = self.offset + math.prod(self.shape) * self.dtype.itemsize
        if self.size is not None and self.size < needed:
            raise InputError(
                f"{self.name} is cut short, or declares an impossible size: shape {self.shape} needs "
                f"{needed:,} bytes, and it has {self.size:,}"
            )

    def load(self) -> Array:
        self.check()
        check_held(f"{self.name}, which is read whole", math.prod(self.shape) * self.dtype.itemsize)
        with self.opener() as file:
            return npy.read_array(file, allow_pickle=False)

    def source(self, as_response: bool) -> Source:
        self.check()
        if as_response and self.dtype.kind in "SU":
            return open_array(self.load(), self.name, as_response)
        return NpySource(self)

    def fill(self, file: Any, values: Array) -> None:
        """Read straight into a contiguous array. Mapping the file would count toward resident memory."""
        room = values.reshape(-1).view(np.uint8).data
        with reading(self.name):
            while len(room):
                if not (count := file.readinto(room[:_READ_BYTES])):
                    raise InputError(
                        f"{self.name} is cut short: it ends before its shape, {self.shape}, is full"
                    )
                room = room[count:]


class NpySource(Source):
    def __init__(self, stored: _Stored) -> None:
        self.stored, self.name, self.is_vector = stored, stored.name, len(stored.shape) == 1
        self.shape, self.dtype = matrix_shape(self.name, stored.shape), working_dtype(stored.dtype, self.name)
        self.order = "columns" if stored.by_columns and not self.is_vector else "rows"

    def in_place(self) -> Any:
        path = self.stored.plain_path
        return None if path is None else np.load(path, mmap_mode="r").reshape(self.shape)

    def favour_columns(self, max_bytes: int) -> None:
        segment = min(max_bytes // self.shape[0], self.shape[1] * self.dtype.itemsize)
        if self.stored.plain_path is not None and segment >= _SHORTEST_READ and HAS_PREAD:
            self.order = "columns"

    def pieces(self, max_bytes: int) -> Iterator[Piece]:
        if self.stored.dtype != self.dtype:
            max_bytes //= 3  # room for the converted copy
        if self.order == "columns" and not self.stored.by_columns:
            return self._across_rows(max_bytes)
        return self._as_stored(max_bytes)

    def _across_rows(self, max_bytes: int) -> Iterator[Piece]:
        (n, q), item = self.shape, self.stored.dtype.itemsize
        buffer = None
        with open(str(self.stored.plain_path), "rb", buffering=0) as file:
            for band in bands(q, n * item, max_bytes):
                length, offset = (band.stop - band.start) * item, self.stored.offset + band.start * item
                if buffer is None:
                    buffer = np.empty(n * length, np.uint8)
                room, descriptor = buffer.data, file.fileno()
                for row in range(n):
                    if os.preadv(descriptor, [room[row * length : (row + 1) * length]], offset) < length:
                        raise InputError(f"{self.name} was cut short while it was being read")
                    offset += q * item
                values = buffer[: n * length].view(self.stored.dtype).reshape(n, -1)
                yield Piece(0, band.start, values.astype(self.dtype, copy=False))

    def _as_stored(self, max_bytes: int) -> Iterator[Piece]:
        count, length = self.shape if self.order == "rows" else self.shape[::-1]
        buffer = None
        with self.stored.opener() as file:
            file.seek(self.stored.offset)
            for band in bands(count, length * self.stored.dtype.itemsize, max_bytes):
                if buffer is None:
                    buffer = np.empty((band.stop, length), self.stored.dtype)
                lines = buffer[: band.stop - band.start]
                self.stored.fill(file, lines)
                values = lines.astype(self.dtype, copy=False)
                yield Piece(band.start, 0, values) if self.order == "rows" else Piece(0, band.start, values.T)


class _Sequential:
    """A stored vector that is sliced from front to back, since a compressed stream cannot jump."""

    def __init__(self, stored: _Stored) -> None:
        stored.check()
        self.stored, self.shape, self.dtype = stored, stored.shape, stored.dtype
        self.files = self._open()

    def _open(self) -> Iterator[Any]:
        with self.stored.opener() as file:  # closed when the generator is dropped
            while True:
                yield file

    def __getitem__(self, part: slice) -> Array:
        file, values = next(self.files), np.empty(part.stop - part.start, self.dtype)
        file.seek(self.stored.offset + part.start * self.dtype.itemsize)
        self.stored.fill(file, values)
        return values


def _open_sparse(path: str, members: dict[str, _Stored]) -> Source:
    layout, shape = members["format"].load().astype(str).item(), members["shape"].load().tolist()
    matrix_shape(path, shape, math.prod(members["data"].shape))
    if layout not in ("csr", "csc") or len(shape) == 1:
        for member in members.values():
            member.check()
        check_held(f"{path}, which is read whole", 3 * sum(member.size or 0 for member in members.values()))
        return sparse_source(sp.load_npz(path), path)
    data, indices = _Sequential(members["data"]), _Sequential(members["indices"])
    return CompressedSource(data, indices, members["indptr"].load(), shape, layout == "csr", path)
