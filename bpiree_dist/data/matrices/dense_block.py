"""Columns that are held whole."""

import numpy as np

from bpiree_dist.core.designs.dense import Dense, turn_columns
from bpiree_dist.core.designs.genotypes import Genotypes
from bpiree_dist.data.matrices.pieces import cut
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.block import Block, Parallel, in_turn

_FEW_ENTRIES = 1 << 18  # these stay in the cache, where NumPy turns them fast enough
_TURNED_ROWS = 2048  # a thread's share


class DenseBlock(Block):
    def __init__(self, values: Array, start: int = 0, stop: int | None = None) -> None:
        """A view of the columns start:stop."""
        self.values = values[:, start:stop]

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def _make_design(self) -> Dense:
        return Genotypes(self.values) if self.values.itemsize == 1 else Dense(self.values)

    def take(self, indices: Indices, parallel: Parallel = in_turn) -> DenseBlock:
        values, n = self.values, self.shape[0]
        if values.strides[0] <= values.strides[1] or len(indices) * n <= _FEW_ENTRIES:
            return DenseBlock(np.asfortranarray(values.T[indices].T))
        chosen = np.ascontiguousarray(indices, np.int64)
        lines = np.empty((len(indices), n), values.dtype)
        parallel(lambda rows: turn_columns(values[rows], chosen, lines[:, rows]), cut(n, _TURNED_ROWS))
        return DenseBlock(lines.T)

    def dense(self) -> Floats:
        return np.asarray(self.values, dtype=np.float64)

    def first_nonfinite(self) -> tuple[int, int, float] | None:
        bad = ~np.isfinite(self.values.T)
        if not bad.any():
            return None
        column, row = divmod(int(bad.argmax()), self.shape[0])
        return row, column, float(self.values[row, column])
