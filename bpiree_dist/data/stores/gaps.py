"""Where a store's gaps were before they were filled, so that a prediction can fill them as its fit did."""

from typing import NamedTuple

import numpy as np

from bpiree_dist.data.matrices.blocks import Block, DenseBlock, SparseBlock
from bpiree_dist.model.arrays import Array, Floats, Indices


class Gaps(NamedTuple):
    """A gap is told by the value that fills it. Only where the column has that value anyway is it listed."""

    imputed: int
    fill_values: Floats
    """For each column; NaN where it has no gap, or they are listed."""
    listed: Indices
    """(2, gaps): the column, ascending, and the place among its stored entries."""

    @classmethod
    def none(cls) -> Gaps:
        return cls(0, np.empty(0), np.empty((2, 0), np.int64))


def fill_gaps(block: Block, start: int) -> Gaps:
    """Give each NaN the mean of the rest of its column, in place. The block begins at column `start`."""
    n, width = block.shape
    fill_values, listed, imputed = np.full(width, np.nan), [Gaps.none().listed], 0
    if isinstance(block, SparseBlock):
        places = np.flatnonzero(np.isnan(block.values.data))
        holed = np.unique(np.searchsorted(block.values.indptr, places, side="right") - 1)
    else:
        holed = np.flatnonzero(np.isnan(block.values.min(axis=0)))
    for column in holed.tolist():
        entries = _entries(block, column)
        gaps = np.flatnonzero(np.isnan(entries))
        entries[gaps] = 0
        entries[gaps] = entries.sum(dtype=np.float64) / max(n - len(gaps), 1)
        imputed += len(gaps)
        if np.count_nonzero(entries == entries[gaps[0]]) == len(gaps):
            fill_values[column] = entries[gaps[0]]
        else:
            listed.append(np.stack([np.full(len(gaps), start + column), gaps]))
    return Gaps(imputed, fill_values, np.concatenate(listed, axis=1))


def reopen_gaps(block: Block, columns: Indices, fill_values: Floats, listed: Indices) -> Block:
    """A copy of a block of these columns, with NaN in the gaps."""
    is_sparse = isinstance(block, SparseBlock)
    block = SparseBlock(block.values.copy()) if is_sparse else DenseBlock(block.values.copy(order="F"))
    starts, stops = np.searchsorted(listed[0], [columns, columns + 1])
    for index, column in enumerate(columns.tolist()):
        entries = _entries(block, index)
        entries[entries == fill_values[column]] = np.nan
        entries[listed[1, starts[index] : stops[index]]] = np.nan
    return block


def _entries(block: Block, column: int) -> Array:
    values = block.values
    if isinstance(block, SparseBlock):
        return values.data[values.indptr[column] : values.indptr[column + 1]]
    return values[:, column]
