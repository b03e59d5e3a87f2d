"""Arrays that outgrow their share of the budget go to temporary files. These are unnamed, so none stays."""

import math
import mmap
import os
import tempfile
import weakref
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np

from bpiree_dist.model.arrays import Array
from bpiree_dist.model.file_errors import naming
from bpiree_dist.model.system import disk_folder, release_pages, reserve

NEGLIGIBLE = 8 << 20
"""Bytes that count as part of the libraries' memory, whatever the budget."""
BAND_BYTES = 2 << 20


class Spill:
    """Holds arrays in memory until they fill `room`, and later ones on disk, in `folder` if one is given."""

    def __init__(self, room: float = math.inf, folder: str | os.PathLike[str] | None = None) -> None:
        self._room, self._folder = room, folder
        self._file: IO[bytes] | None = None

    def keep(self, array: Array) -> Array | Spilled:
        if array.nbytes <= max(self._room, 0):
            self._room -= array.nbytes
            return array if array.base is None else array.copy()  # a view would hold more than is counted
        folder = self._folder or disk_folder()
        with naming(f"a temporary file in {folder}"):
            if self._file is None:
                self._file = tempfile.TemporaryFile(dir=folder, prefix=".bpiree-")  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            offset = self._file.tell()
            self._file.write(np.ascontiguousarray(array).data)
            self._file.flush()
        return Spilled(self, offset, array.shape, array.dtype)

    def read(self, offset: int, count: int, dtype: np.dtype) -> Array:
        """Through a mapping, which has no position to disturb: a signal handler may call this at any time."""
        if not count or self._file is None:
            return np.empty(0, dtype)
        skip = offset % mmap.ALLOCATIONGRANULARITY
        length = skip + count * dtype.itemsize
        view = mmap.mmap(self._file.fileno(), length, access=mmap.ACCESS_READ, offset=offset - skip)
        return np.frombuffer(view, dtype, count, skip).copy()


class Spilled:
    """An array on disk. A slice along its first axis reads that part, and `np.asarray` all."""

    def __init__(self, spill: Spill, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._spill, self._offset, self.shape, self.dtype = spill, offset, shape, dtype

    def __getitem__(self, part: slice) -> Array:
        rows, each = range(self.shape[0])[part], math.prod(self.shape[1:])
        start = self._offset + rows.start * each * self.dtype.itemsize
        return self._spill.read(start, len(rows) * each, self.dtype).reshape(len(rows), *self.shape[1:])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def __reduce__(self) -> Any:
        return np.asarray, (self[:],)


Kept = Array | Spilled


def zeros_within(shape: tuple[int, ...], memory: int, dtype: Any = np.float64) -> Array:
    """Mapped from a temporary file if they would take over a third of the budget. Use them by `bands`."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= max(memory // 3, NEGLIGIBLE):
        return np.zeros(shape, dtype)
    folder = disk_folder()
    with naming(f"a temporary file in {folder}"), tempfile.TemporaryFile(dir=folder) as file:
        reserve(file, size)  # a mapped page that finds the disk full would kill the process
        return np.ndarray(shape, dtype, _Scratch(file.fileno(), size))


class _Scratch(mmap.mmap):
    """A shared mapping, whose pages can be let go without loss."""


def is_on_disk(array: Array) -> bool:
    return isinstance(_owner(array), _Scratch)


def _owner(array: Any) -> Any:
    while isinstance(array, np.ndarray):
        array = array.base
    return array


def _let_go(array: Array) -> None:
    if is_on_disk(array):
        release_pages(_owner(array))


def bands(
    array: Array, rows: range | None = None, row_bytes: int = 0, size: int = BAND_BYTES
) -> Iterator[slice]:
    """Short runs of rows. Where the array is on disk, each leaves memory once it has been used."""
    rows = range(len(array)) if rows is None else rows
    step = max(1, size // max(array[:1].nbytes, row_bytes, 1))
    for start in rows[::step]:
        yield slice(start, min(start + step, rows.stop))
        _let_go(array)


def map_rows(function: Callable[[Array], Array], array: Array) -> Array:
    """function(array), for a function that treats each row on its own. It may overwrite the array."""
    if not is_on_disk(array):
        return function(array)
    sample, out = function(array[:1]), array
    if (sample.shape[1:], sample.dtype) != (array.shape[1:], array.dtype):
        shape = (len(array), *sample.shape[1:])
        out = np.empty(shape, object) if sample.dtype.hasobject else zeros_within(shape, 0, sample.dtype)
    for band in bands(array):
        out[band] = function(array[band])
        _let_go(out)
    return out
