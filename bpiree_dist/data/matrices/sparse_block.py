"""Columns that are held as their nonzero entries."""

import numpy as np
import scipy.sparse as sp

from bpiree_dist.core.designs.sparse import Sparse
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.block import Block


class SparseBlock(Block):
    def __init__(self, values: sp.csc_array) -> None:
        """`values` has sorted row indices and no repeated entry."""
        self.values = values

    @property
    def nbytes(self) -> int:
        return self.values.data.nbytes + self.values.indices.nbytes

    def _make_design(self) -> Sparse:
        return Sparse(self.values.data, self.values.indices, self.values.indptr, self.shape[0])

    def take(self, indices: Indices) -> SparseBlock:
        return SparseBlock(self.values[:, indices])

    def dense(self) -> Floats:
        return np.asarray(self.values.toarray(order="F"), dtype=np.float64)

    def first_nonfinite(self) -> tuple[int, int, float] | None:
        bad = np.flatnonzero(~np.isfinite(self.values.data))
        if not len(bad):
            return None
        column = int(np.searchsorted(self.values.indptr, bad[0], side="right")) - 1
        return int(self.values.indices[bad[0]]), column, float(self.values.data[bad[0]])
