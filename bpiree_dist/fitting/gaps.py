"""Turn each task's gaps in B into rows that it gives no weight."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np

from bpiree_dist.data.inputs import Inputs
from bpiree_dist.data.matrices.blocks import Block, DenseBlock
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.block import Parallel, in_turn
from bpiree_dist.model.gaps import Gaps
from bpiree_dist.model.matrix import Matrix

_ENTRIES_AT_ONCE = 1 << 20


def separate_gaps(inputs: Inputs, weights: Floats | None) -> tuple[Inputs, Gaps | None]:
    """Each gap is filled with a response of its own task, which any check and any loss will take."""
    matrix = inputs.responses
    n, t = matrix.shape
    counted, step = np.ones(n, bool) if weights is None else weights > 0, max(1, _ENTRIES_AT_ONCE // n)
    patterns = {np.packbits(np.ones(n, bool)).tobytes(): 0}
    of_task, fillers = np.empty(t, np.int64), np.empty(t)
    for start in range(0, t, step):
        for task, values in enumerate(
            matrix.columns(np.arange(start, min(start + step, t))).dense().T, start
        ):
            known = counted & ~np.isnan(values)
            if not known.any():
                name = task if matrix.column_names is None else repr(matrix.column_names[task])
                raise InputError(f"task {name} has no response in any row with a weight above zero")
            of_task[task] = patterns.setdefault(np.packbits(known | ~counted).tobytes(), len(patterns))
            fillers[task] = values[known.argmax()]
    gaps = Gaps(np.frombuffer(b"".join(patterns), np.uint8).reshape(len(patterns), -1), of_task)
    return replace(inputs, responses=_Filled(matrix, fillers)), gaps if of_task.any() else None


class _Filled(Matrix):
    """Another matrix, which may stay on disk, with each column's filler in place of NaN."""

    def __init__(self, inner: Matrix, fillers: Floats) -> None:
        self._inner, self._fillers = inner, fillers
        self.shape, self.dtype, self.nbytes = inner.shape, np.dtype(np.float64), inner.nbytes
        self.edges, self.column_names = inner.edges, inner.column_names

    def block(self, index: int) -> AbstractContextManager[Block]:
        return nullcontext(self.columns(np.arange(*self.edges[index : index + 2])))

    def columns(self, indices: Indices, parallel: Parallel = in_turn) -> Block:
        values = self._inner.columns(indices).dense()
        return DenseBlock(np.where(np.isnan(values), self._fillers[indices], values))

    def fingerprint(self) -> str:
        return self._inner.fingerprint()
