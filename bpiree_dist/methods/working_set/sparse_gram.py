"""Where A and B are both sparse, the tasks share the rows of A's Gram matrix, in memory or on disk."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bpiree_dist.core.columns import Columns
from bpiree_dist.core.gram_rows import SparseGramRows
from bpiree_dist.methods.working_set.row_file import RowFile
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.runtime.base import Workspace

ROWS_SHARE = 0.5  # of a thread's memory, for the rows that it holds


class ByRows(NamedTuple):
    """A sparse matrix, row after row, in the types that the core reads."""

    shape: tuple[int, int]
    starts: Indices
    columns: Array
    values: Floats

    @classmethod
    def of(cls, matrix: sp.csc_array) -> ByRows:
        rows = matrix.tocsr()
        return cls(
            rows.shape,
            rows.indptr.astype(np.int64),
            rows.indices.astype(np.int32, copy=False),
            rows.data.astype(np.float64, copy=False),
        )


@contextmanager
def borrowed_rows(
    workspace: Workspace, matrix: sp.csc_array, columns: Columns, weighting: int
) -> Iterator[SparseGramRows]:
    """For one job. They are those that an earlier job has left, if there are any."""
    q = matrix.shape[1]
    capacity = max(1, min(int(ROWS_SHARE * workspace.slot_memory) // (8 * q), q))
    with workspace.locked("A by rows"):
        if "A by rows" not in workspace.cache:
            workspace.cache["A by rows"] = ByRows.of(matrix)
        if capacity < q and ("Gram file", weighting) not in workspace.cache:
            workspace.cache["Gram file", weighting] = RowFile(q)
        idle = workspace.cache.setdefault("idle Gram rows", [])
        rows, last_weighting = idle.pop() if idle else (None, None)
    if rows is None:
        rows = SparseGramRows(workspace.cache["A by rows"], capacity)
    file = workspace.cache.get(("Gram file", weighting))
    rows.use(columns, workspace.problem.weights(weighting), keeps_rows=weighting == last_weighting, file=file)
    yield rows
    idle.append((rows, weighting))
