"""Some columns of A as groups of whole rows, whichever way A is stored."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.inputs.new_rows import column_pieces
from bpiree_dist.data.source import Source
from bpiree_dist.model.arrays import Array, Indices
from bpiree_dist.model.block import in_turn
from bpiree_dist.model.matrix import Matrix
from bpiree_dist.model.spill import Kept, Spill

_ENTRY_BYTES = 32  # of a sparse entry, while a group is put together


class _Tile(NamedTuple):
    """A piece of A, kept row after row. A sparse one is in CSR."""

    row: int
    column: int
    shape: tuple[int, int]
    values: Kept
    indices: Kept | None = None
    indptr: Kept | None = None

    def within(self, rows: slice) -> slice:
        """Its own rows that lie among these of A."""
        return slice(max(rows.start - self.row, 0), min(rows.stop - self.row, self.shape[0]))


def row_groups(
    table: Matrix | Source, columns: Indices, memory: int, row_bytes: int, reopen_gaps: bool
) -> Iterator[tuple[slice, Any]]:
    """Ascending runs of rows, each with its values in these ascending columns: dense, or in CSR.

    A group takes a small share of `memory`, together with the caller's `row_bytes` for each row. Unless rows
    can be read where they lie, A is read once, and kept meanwhile in memory or in a temporary file.
    """
    share = max(memory // 16, 1)
    n_rows = table.shape[0]
    if isinstance(table, Matrix) and table.has_bands and not reopen_gaps and len(columns):
        height = max(share // (8 * len(columns) + row_bytes), 1)
        for rows, block in table.bands(columns, height, in_turn):
            yield rows, block.values
        return
    spill = Spill(memory // 8)
    tiles = []
    sizes = np.full(n_rows, row_bytes)
    for row, column, values in column_pieces(table, columns, share // 2 or 1, reopen_gaps):
        own = sizes[row : row + values.shape[0]]
        if sp.issparse(values):
            values = values.tocsr(copy=True)
            own += _ENTRY_BYTES * np.diff(values.indptr).astype(np.int64)
            arrays = [values.data, values.indices, values.indptr]
        else:
            own += 8 * values.shape[1]
            arrays = [np.array(values, order="C")]
        tiles.append(_Tile(row, column, values.shape, *map(spill.keep, arrays)))
    is_dense = bool(tiles) and tiles[0].indptr is None
    starts = np.flatnonzero(np.diff(sizes.cumsum() // share)) + 1
    for start, stop in pairwise([0, *starts.tolist(), n_rows]):
        rows = slice(start, stop)
        touched = [tile for tile in tiles if tile.row < stop and start < tile.row + tile.shape[0]]
        yield rows, (_dense_rows if is_dense else _sparse_rows)(touched, rows, len(columns))


def _dense_rows(tiles: list[_Tile], rows: slice, width: int) -> Array:
    group = np.empty((rows.stop - rows.start, width))
    for tile in tiles:
        own = tile.within(rows)
        shift = tile.row - rows.start
        place = slice(tile.column, tile.column + tile.shape[1])
        group[own.start + shift : own.stop + shift, place] = tile.values[own]
    return group


def _sparse_rows(tiles: list[_Tile], rows: slice, width: int) -> sp.csr_array:
    """Tiles that overlap add up."""
    values = [np.empty(0)]
    entry_rows = [np.empty(0, np.int32)]
    entry_columns = [np.empty(0, np.int32)]
    for tile in tiles:
        assert tile.indptr is not None and tile.indices is not None
        own = tile.within(rows)
        pointers = tile.indptr[own.start : own.stop + 1]
        entries = slice(int(pointers[0]), int(pointers[-1]))
        places = np.arange(own.start, own.stop, dtype=np.int32) + (tile.row - rows.start)
        values.append(tile.values[entries])
        entry_rows.append(places.repeat(np.diff(pointers)))
        entry_columns.append(tile.indices[entries] + tile.column)
    coordinates = (np.concatenate(entry_rows), np.concatenate(entry_columns))
    return sp.csr_array((np.concatenate(values), coordinates), shape=(rows.stop - rows.start, width))
