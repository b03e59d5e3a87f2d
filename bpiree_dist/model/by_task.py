"""One number a task, left in the tables of the batches that made it. Those may lie on disk."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bpiree_dist.model.arrays import Array
from bpiree_dist.model.spill import Kept


class TableRow:
    """One row of (λ, tasks) tables that stand side by side, plus a constant. `np.asarray` assembles it."""

    def __init__(self, tables: Sequence[Kept], point: int, constant: float | Array = 0) -> None:
        self._tables = tables
        self._point = point
        self._constant = constant

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        row = np.concatenate([table[self._point : self._point + 1][0] for table in self._tables])
        if np.any(self._constant):
            row += self._constant
        return np.asarray(row, dtype)

    def __reduce__(self) -> Any:
        return np.asarray, (np.asarray(self),)


ByTask = Kept | TableRow
"""Read it with `np.asarray`."""
