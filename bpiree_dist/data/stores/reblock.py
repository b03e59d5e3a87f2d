"""Turn a source's pieces into blocks of whole columns, in bounded memory.

Bands of columns need one pass. Other pieces go to a spill file first, column by column, and come back in
wide groups of blocks. So each value is written and read once, however many rows there are.
"""

import contextlib
import os
import tempfile
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.source import Piece, Source
from bpiree_dist.data.stores.cleaning import Cleaner
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array, Indices
from bpiree_dist.model.file_errors import naming

COLUMN_OVERHEAD = 64
"""The bytes of statistics and gradients that a column of a block costs beside its values."""
_TILE_ROWS = 256  # a transposed copy stays in the processor's cache if it takes this many rows at a time
_SPARSE_ENTRY_BYTES = 48  # while entries are being sorted

Advance = Callable[[float], None]
"""Told the share of the source that has been read."""


class Spill:
    """A nameless temporary file, which the system removes however the process ends."""

    def __init__(self, folder: str | None) -> None:
        self._name = folder or f"{tempfile.gettempdir()} (TMPDIR)"
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 (closed by `close`)

    def append(self, values: Array) -> int:
        offset = self._file.seek(0, os.SEEK_END)
        with naming(self._name):
            self._file.write(np.ascontiguousarray(values).data)
            self._file.flush()
        return offset

    def read(self, offset: int, dtype: Any, start: int, stop: int) -> Array:
        """Items start:stop of the array that was appended at `offset`."""
        out = np.empty(stop - start, dtype)
        self._file.seek(offset + start * out.itemsize)
        if self._file.readinto(out.view(np.uint8).data) != out.nbytes:
            raise OSError(f"the conversion's temporary file in {self._name} was cut short")
        return out

    def close(self) -> None:
        with contextlib.suppress(OSError):  # a failed write would be tried again, and hide its own error
            self._file.close()


def checked_pieces(source: Source, max_bytes: int) -> Iterator[Piece]:
    """The pieces, dense or COO as the source is. A source that changes as it is read is caught here."""
    (n, q), covered = source.shape, 0
    for row, column, values in source.pieces(max_bytes):
        if source.sparse:
            values = sp.coo_array(values)
        else:
            values = values.toarray() if sp.issparse(values) else np.asarray(values)
        covered += values.shape[0] * values.shape[1]
        if row + values.shape[0] > n or column + values.shape[1] > q:
            raise InputError(f"{source.name} holds values outside its shape, {n} × {q}")
        if source.order == "columns" and not source.sparse and len(values) != n:
            raise InputError(f"{source.name} gave columns of {len(values)} rows, but its shape is {n} × {q}")
        if values.size:
            yield Piece(int(row), int(column), values)
    if not source.sparse and covered != n * q:
        raise InputError(f"{source.name} gave {covered:,} values, but its shape, {n} × {q}, needs {n * q:,}")


def copy_transposed(values: Array, out: Array) -> None:
    """out = values.T, cast without a check."""
    step = len(values) if abs(values.strides[0]) <= abs(values.strides[1]) else _TILE_ROWS
    for row in range(0, len(values), step):
        np.copyto(out[:, row : row + step], values[row : row + step].T, casting="unsafe")


def dense_blocks(pieces: Iterator[Piece], q: int, dtype: Any, width: int) -> Iterator[tuple[int, Array]]:
    """From ascending bands of columns, each block's index and its (width, n) chunk, padded with zeros."""
    for _, column, values in pieces:
        stop = column + values.shape[1]
        for index in range(column // width, (stop - 1) // width + 1):
            first, last = max(column, index * width), min(stop, (index + 1) * width)
            if first == index * width:
                chunk = np.empty((width, len(values)), dtype)
            part = values[:, first - column : last - column]
            copy_transposed(part, chunk[first - index * width : last - index * width])
            if last in ((index + 1) * width, q):
                chunk[last - index * width :] = 0
                yield index, chunk


class _Tile(NamedTuple):
    row: int
    column: int
    height: int
    width: int
    offset: int


def spill_dense(cleaner: Cleaner, spill: Spill, max_bytes: int, advance: Advance) -> Iterator[Piece]:
    """Read the whole source now, and return it as bands of columns."""
    (n, q), dtype = cleaner.source.shape, cleaner.dtype
    tiles, done = [], 0
    for row, column, values in _thick_bands(cleaner, max_bytes):
        height, width = values.shape
        step, offsets = max(1, (max_bytes >> 3) // (height * dtype.itemsize)), []
        for start in range(0, width, step):
            lines = np.empty((min(step, width - start), height), dtype)
            copy_transposed(values[:, start : start + step], lines)
            offsets.append(spill.append(lines))
        tiles.append(_Tile(row, column, height, width, offsets[0]))
        done += values.size
        advance(done / (n * q))
    return _spilled_bands(spill, tiles, (n, q), dtype, max_bytes)


def _thick_bands(cleaner: Cleaner, max_bytes: int) -> Iterator[Piece]:
    """The checked pieces, with thin bands of rows joined, since each tile costs a read for each group."""
    n, q = cleaner.source.shape
    band = np.empty((min(n, max_bytes // (q * cleaner.dtype.itemsize)), q), cleaner.dtype)
    top = filled = 0
    for piece in checked_pieces(cleaner.source, max_bytes):
        cleaner.check_finite(piece)
        cleaner.check_fits(piece)
        height, width = piece.values.shape
        if width < q or 2 * height > len(band):
            yield piece
            continue
        if filled and (piece.row != top + filled or filled + height > len(band)):
            yield Piece(top, 0, band[:filled])
            filled = 0
        top = top if filled else piece.row
        np.copyto(band[filled : filled + height], piece.values, casting="unsafe")
        filled += height
    if filled:
        yield Piece(top, 0, band[:filled])


def _spilled_bands(
    spill: Spill, tiles: list[_Tile], shape: tuple[int, int], dtype: np.dtype, max_bytes: int
) -> Iterator[Piece]:
    n, q = shape
    band = np.empty((min(q, max(1, max_bytes // (n * dtype.itemsize))), n), dtype)
    lefts, rights = np.array([(tile.column, tile.column + tile.width) for tile in tiles]).T
    for start in range(0, q, len(band)):
        stop = min(start + len(band), q)
        for number in np.flatnonzero((lefts < stop) & (rights > start)):
            row, column, height, width, offset = tiles[number]
            first, last = max(start, column), min(stop, column + width)
            lines = spill.read(offset, dtype, (first - column) * height, (last - column) * height)
            band[first - start : last - start, row : row + height] = lines.reshape(-1, height)
        yield Piece(0, start, band[: stop - start].T)


class _Run(NamedTuple):
    """Entries sorted by column, as the offsets of three arrays in the spill file."""

    start: int
    stop: int
    pointers: int
    rows: int
    values: int


class SparseSpill:
    """A sparse source, sorted on disk. Values wait as float64, so that repeats add without overflow."""

    def __init__(self, cleaner: Cleaner, spill: Spill, max_bytes: int, advance: Advance) -> None:
        source = cleaner.source
        self._shape, self._spill = source.shape, spill
        self._index_dtype = np.int32 if max(source.shape) < 2**31 else np.int64
        self._most_entries = max(1, max_bytes // _SPARSE_ENTRY_BYTES)
        self._runs: list[_Run] = []
        self.counts = np.zeros(source.shape[1], np.int64)
        """The entries in each column, or more where pieces repeat one."""
        waiting: list[tuple[Array, Array, Array]] = []
        entries = seen = 0
        for piece in checked_pieces(source, max_bytes):
            cleaner.check_finite(piece)
            part = piece.values
            for start in range(0, part.nnz, self._most_entries):
                held = slice(start, start + self._most_entries)
                rows, columns = (axis[held].astype(self._index_dtype) for axis in (part.row, part.col))
                waiting.append((part.data[held].astype(np.float64), rows + piece.row, columns + piece.column))
                if (entries := entries + len(rows)) >= self._most_entries:
                    self._flush(waiting)
                    entries = 0
            seen += part.nnz
            advance(min(seen / source.stored_entries, 0.99) if source.stored_entries else 0.0)
        self._flush(waiting)

    def _flush(self, waiting: list[tuple[Array, Array, Array]]) -> None:
        if not waiting:
            return
        values, rows, columns = map(np.concatenate, zip(*waiting, strict=True))
        waiting.clear()
        start, stop = int(columns.min()), int(columns.max()) + 1
        run = sp.csc_array((values, (rows, columns - start)), shape=(self._shape[0], stop - start))
        run.eliminate_zeros()
        self.counts[start:stop] += np.diff(run.indptr)
        arrays = run.indptr.astype(np.int64), run.indices.astype(self._index_dtype, copy=False), run.data
        self._runs.append(_Run(start, stop, *map(self._spill.append, arrays)))

    def edges(self, block_bytes: int, entry_bytes: int) -> Indices:
        cost = np.cumsum(self.counts * entry_bytes + COLUMN_OVERHEAD)
        cuts = np.searchsorted(cost, np.arange(block_bytes, cost[-1], block_bytes), side="right")
        return np.unique(np.concatenate([[0], cuts, [len(cost)]]))

    def blocks(self, edges: Indices) -> Iterator[tuple[int, sp.csc_array]]:
        totals = np.concatenate([[0], np.cumsum(self.counts + 1)])[edges]
        group = range(0)
        for index in range(len(edges) - 1):
            if index not in group:
                fitting = int(np.searchsorted(totals, totals[index] + self._most_entries, side="right")) - 1
                group = range(index, max(index + 1, fitting))
                left = int(edges[index])
                merged = self._merge(left, int(edges[group.stop]))
            yield (
                index,
                merged if len(group) == 1 else merged[:, edges[index] - left : edges[index + 1] - left],
            )

    def _merge(self, start: int, stop: int) -> sp.csc_array:
        count = int(self.counts[start:stop].sum())
        values, (rows, columns) = np.empty(count), np.empty((2, count), self._index_dtype)
        filled = 0
        for run in self._runs:
            first, last = max(start, run.start), min(stop, run.stop)
            if first < last:
                pointers = self._spill.read(run.pointers, np.int64, first - run.start, last - run.start + 1)
                low, high = int(pointers[0]), int(pointers[-1])
                place = slice(filled, filled := filled + high - low)
                values[place] = self._spill.read(run.values, np.float64, low, high)
                rows[place] = self._spill.read(run.rows, self._index_dtype, low, high)
                columns[place] = np.repeat(np.arange(first - start, last - start), np.diff(pointers))
        merged = sp.csc_array((values, (rows, columns)), shape=(self._shape[0], stop - start))
        merged.eliminate_zeros()
        return merged
