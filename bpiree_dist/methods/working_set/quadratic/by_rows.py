"""A Gram matrix whose rows are made as the kernels come to need them."""

from typing import Any

import numpy as np

from bpiree_dist.methods.working_set.columns import Columns
from bpiree_dist.methods.working_set.hessian import Shape
from bpiree_dist.methods.working_set.quadratic.problem import Quadratic, padded
from bpiree_dist.methods.working_set.quadratic.rows import make_rows
from bpiree_dist.methods.working_set.quadratic.state import FIRST_OF_COLUMNS
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.pointers import address

_FIRST_ENTRIES = 1 << 20  # room of this size is recycled by the allocator, and so costs no page faults


class OutOfRoom(Exception):
    """More rows are needed than the budget holds."""


class QuadraticByRows(Quadratic):
    """For the single entries of one task."""

    def __init__(self, columns: Columns, weights: Floats, shape: Shape) -> None:
        (lines, places), frame, n, size = columns.lines(), columns.frame, len(weights), columns.size
        self._diagonal, self._largest_factor = frame.norm, min(self._largest_factor, 2 * n + 16)
        # The rows, a copy of them while they grow or are swept, their factor, and perhaps the lines.
        self._most_rows = min(size, (shape.room // 8 - n * size) // (3 * size))
        if self._most_rows < min(size, 16):
            raise OutOfRoom
        rows = min(self._most_rows, _FIRST_ENTRIES // size)
        super().__init__(padded(size, rows), frame.starts, 1, shape.positive, 0, shape.records)
        locations = address(lines) + lines.strides[0] * places
        arrays = locations, frame.centre, frame.unit, np.ascontiguousarray(weights), np.empty(4 * n)
        self._held = lines, arrays
        fields = (make_rows.__wrapper_address__(), *map(address, arrays), n, 0, rows, 0)
        self._state.view(np.int64)[FIRST_OF_COLUMNS:][: len(fields)] = fields

    def minimise(self, *arguments: Any, **flags: Any) -> tuple[Floats, Array]:
        state = self._state[0]
        while (answer := super().minimise(*arguments, **flags)) and state["is_full"]:
            old, size = self.gram, self.gram.shape[1]
            if len(old) == self._most_rows:
                raise OutOfRoom
            self.gram = padded(size, min(self._most_rows, 2 * len(old)))
            self.gram[: len(old)] = old
            state["gram"], state["most_rows"], state["is_full"] = address(self.gram), len(self.gram), 0
        return answer

    def rows(self, variables: Indices) -> Floats | None:
        """Unless some are yet to be made."""
        return None if (places := self._places[variables]).min(initial=0) < 0 else self.gram[places]

    def _rows_of(self, gram: Floats) -> tuple[Indices, Floats]:
        return np.full(gram.shape[1], -1), self._diagonal
