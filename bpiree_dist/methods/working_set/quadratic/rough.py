"""A large H in a quarter of its bytes, with a preconditioner. Both only propose steps.

H is scaled to a diagonal of ones, and its lower triangle kept in float32.
"""

import operator
from collections.abc import Callable
from functools import partial

import numpy as np

from bpiree_dist.data.matrices.pieces import cut
from bpiree_dist.methods.working_set.quadratic.preconditioner import (
    ROW,
    choose_neighbours,
    precondition,
    prepare,
)
from bpiree_dist.methods.working_set.quadratic.rough_product import IS_OVER, PIECES, assist, multiply
from bpiree_dist.methods.working_set.quadratic.state import (
    ASSIST,
    CONJUGATE,
    PREPARE,
    REMAINDER,
    ROUGH,
    ROUGH_ROUTINE,
    rough_at,
    roughly,
    state_at,
)
from bpiree_dist.model.arrays import Array, Floats
from bpiree_dist.model.block import Parallel
from bpiree_dist.model.compiler import callback, kernel
from bpiree_dist.model.pointers import address, floats, singles

_PIECE_ENTRIES = 1 << 19  # of H, for each thread that is worth waking


class RoughGram:
    def __init__(self, parallel: Parallel) -> None:
        self._parallel = parallel
        self._record, self._size, self._arrays = np.zeros(1, ROUGH), 0, dict[str, np.ndarray]()
        self._counters = np.zeros(32, np.int64)
        self._record["counters"] = address(self._counters)

    def follow(self, gram: Floats) -> int:
        """Take in the rows that H has gained. Returns the address for the state's `rough`."""
        size, stride = len(gram), gram.strides[0] // 8
        if size > len(self._arrays.get("roots", ())):
            self._make_room(stride)  # H has room for as many
        self._arrays["roots"][:size] = roots = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        given = address(self._record), address(gram), stride, 1.0 / roots
        pieces = cut(size, _PIECE_ENTRIES // size, self._size)
        self._parallel(lambda rows: _round_rows(*given, rows.start, rows.stop), pieces)
        self._size = size
        return address(self._record)

    def share(self, descend: Callable[[], None], state: Array) -> None:
        """Call `descend`, while any idle threads help with its products."""

        def lead() -> None:
            try:
                descend()
            finally:
                self._counters[IS_OVER // 8] = 1

        self._counters[IS_OVER // 8], helpers = 0, min(self._size**2 // 2 // _PIECE_ENTRIES, PIECES - 1)
        self._parallel(operator.call, [lead, *[partial(_assist, address(state))] * helpers])

    def _make_room(self, capacity: int) -> None:
        old, known = self._arrays, self._size
        self._arrays = {
            "triangle": np.empty(capacity * (capacity + 1) // 2, np.float32),
            "roots": np.empty(capacity),
            "neighbours": np.empty((capacity, ROW), np.int64),
            "weights": np.empty((capacity, ROW)),
            "members": np.empty(capacity, np.int64),
            "shifts": np.empty(capacity),
            "room": np.empty((PIECES // 2 + 1) * capacity + ROW * ROW),
        }
        for name, array in self._arrays.items():
            used = known * (known + 1) // 2 if name == "triangle" else known
            array[:used], self._record[name] = old.get(name, array)[:used], address(array)
        self._record["routine"] = _routine.__wrapper_address__()


@kernel
def _round_rows(location: int, gram: int, stride: int, scales: Floats, start: int, stop: int) -> None:
    r = rough_at(location)
    for j in range(start, stop):
        exact, row = floats(gram, j * stride), singles(r.triangle, j * (j + 1) // 2)
        for i in range(j):
            row[i] = exact[i] * scales[i] * scales[j]
        row[j] = 1.0
        choose_neighbours(r, j)


@callback(ROUGH_ROUTINE)
def _routine(location: int, which: int) -> float:
    """`which` is PREPARE, ASSIST, REMAINDER to precondition that, or the vector to multiply.

    It is a callback so that small problems never compile it.
    """
    s = state_at(location)
    r = rough_at(s.rough)
    if which == PREPARE:
        prepare(s, r)
    elif which == ASSIST:
        assist(s, r)
    elif which == REMAINDER:
        precondition(s, r)
    else:
        return multiply(s, r, which, which != CONJUGATE)
    return 0.0


@kernel
def _assist(location: int) -> None:
    s = state_at(location)
    s.location = location
    roughly(s, ASSIST)
