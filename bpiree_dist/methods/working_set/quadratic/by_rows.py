"""A Gram matrix whose rows are made as the kernels come to need them."""

from typing import Any

import numpy as np

from bpiree_dist.methods.working_set.columns import Columns
from bpiree_dist.methods.working_set.quadratic.problem import Quadratic, padded
from bpiree_dist.methods.working_set.quadratic.rows import make_rows
from bpiree_dist.methods.working_set.quadratic.state import FIRST_OF_COLUMNS
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.pointers import address

_FIRST_ENTRIES = 1 << 20  # room of this size is recycled by the allocator, and so costs no page faults


class QuadraticByRows(Quadratic):
    """For the single entries of one task."""

    def __init__(self, columns: Columns, weights: Floats, positive: bool, records: bool) -> None:
        (lines, places), frame, n, size = columns.lines(), columns.frame, len(weights), columns.size
        self._diagonal, self._largest_factor = frame.norm, min(self._largest_factor, 2 * n + 16)
        rows = min(size, max(_FIRST_ENTRIES // size, 16))
        super().__init__(padded(size, rows), frame.starts, 1, positive, 0, records)
        locations = address(lines) + lines.strides[0] * places
        arrays = locations, frame.centre, frame.unit, np.ascontiguousarray(weights), np.empty(4 * n)
        self._held = lines, arrays
        fields = (make_rows.__wrapper_address__(), *map(address, arrays), n, 0, rows, 0)
        self._state.view(np.int64)[FIRST_OF_COLUMNS:][: len(fields)] = fields

    def minimise(self, *arguments: Any, **flags: Any) -> tuple[Floats, Array]:
        state = self._state[0]
        while (answer := super().minimise(*arguments, **flags)) and state["is_full"]:
            old, size = self.gram, self.gram.shape[1]
            self.gram = padded(size, min(size, 2 * len(old)))
            self.gram[: len(old)] = old
            state["gram"], state["most_rows"], state["is_full"] = address(self.gram), len(self.gram), 0
        return answer

    def rows(self, variables: Indices) -> Floats | None:
        """Unless some are yet to be made."""
        return None if (places := self._places[variables]).min(initial=0) < 0 else self.gram[places]

    def _rows_of(self, gram: Floats) -> tuple[Indices, Floats]:
        return np.full(gram.shape[1], -1), self._diagonal
