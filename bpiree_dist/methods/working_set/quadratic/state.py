"""What the kernels know of one problem: minimise ½·tr(xHxᵀ) + linear·x + Σ factor·penalty(‖block‖).

x has `width` rows of `size` variables, which share H. A block is a run of variables, in all rows.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import from_dtype, types

from bpiree_dist.model.compiler import Callback, helper
from bpiree_dist.model.pointers import Pointer, caller, floats, integers, intrinsic, record_of

_ADDRESSES = (
    *("gram", "places", "norms"),  # rows of H; where each variable's lies, or −1; the diagonal
    *("starts", "curvature"),  # block b is starts[b]:starts[b + 1], and this bounds its part of H
    "reach",  # for each block, 1/√curvature
    "gradient",
    "bar",  # for each block, the gradient that it must pass to enter; infinite for the support
    "support",  # its blocks, in the order in which they came
    "slots",  # their variables
    "diagonal",  # for each slot, the penalty's curvature across its block
    "radial",  # for each block of the support, what that lacks along the block, over its squared size
    "easing",  # likewise, what the inverse of the Hessian's diagonal lacks
    *("cholesky", "shift"),  # the factor of H on the slots, plus `shift` on the diagonal
    "rough",  # a large H has a `ROUGH` record; else 0
    "scratch",
    "trace",  # the blocks that took a step, in order
)
_COUNTS = (
    *("size", "stride", "width", "blocks", "positive"),
    "unsigned",  # so many leading variables are intercepts, which `positive` leaves free
    *("count", "rank"),  # of the support's blocks, and of its slots
    *("factored", "capacity"),  # how many slots the factor covers, and could
    *("steps", "trace_length"),
)
_OF_A_CALL = (
    *("location", "x", "linear", "factor", "thresholds"),  # addresses; the first is the state's own
    *("terms", "shrink", "parameters"),  # the penalty's handle
    "work",  # multiplications with H, since the descent began
    "at_rest",
    "is_stiff",  # whether some block is so small that the penalty bends far more across it than H does
    # For swaps: the address of `descend`, their room, the most variables in a block, and where proposals go.
    *("descend", "room", "largest_block", "proposals", "most_proposals"),
)
_COLUMNS = (  # from which missing rows of H are made
    "make_rows",  # the address of that callback
    *("lines", "centre", "unit"),  # for each variable: the address of its n values, and its frame
    *("weights", "weighted"),  # of the n rows, and room for four such vectors
    *("n", "made", "most_rows", "is_full"),
)
_INTEGERS = [(name, "i8") for name in (*_ADDRESSES, *_COUNTS, *_OF_A_CALL, *_COLUMNS)]
STATE = np.dtype([*_INTEGERS, ("lam", "f8"), ("tolerance", "f8")])
LASTING = len(_ADDRESSES) + len(_COUNTS)
"""So many leading fields hold from one call to the next."""
FIRST_OF_COLUMNS = LASTING + len(_OF_A_CALL)
state_at = record_of(STATE)
_ENTRYWISE = from_dtype(np.dtype([*STATE.descr, ("is_entrywise", "i8")]))  # the same bytes, as another type
call_routine = caller(types.float64(types.int64, types.int64, types.int64))


class Routine:
    """A function of (state, flags, rounds), which kernels call by address so that it compiles once.

    It is compiled apart for single entries of one row, where the loops within blocks fall away.
    """

    def __init__(self, function: Callable[[Any, int, int], float]) -> None:
        kinds = from_dtype(STATE), _ENTRYWISE
        self._forms = [Callback(function, types.float64(kind, types.int64, types.int64)) for kind in kinds]

    def address(self, is_entrywise: bool) -> int:
        return self._forms[is_entrywise].__wrapper_address__()


@intrinsic
def is_entrywise(_: Any, s: Any) -> Any:
    return types.boolean(s), lambda context, *_: context.get_constant(types.boolean, s == _ENTRYWISE)


@helper
def width_of(s: Any) -> int:
    return 1 if is_entrywise(s) else s.width


@helper
def start_of(s: Any, block: int) -> int:
    return block if is_entrywise(s) else integers(s.starts, 0)[block]


# The vectors in `scratch`, each with room for x. All but the image are held by slot.
REMAINDER, SOLVED, CONJUGATE, PRODUCT, DIRECTION, IMAGE, VECTORS = range(7)

_ROUGH_ADDRESSES = (  # of what rough.py keeps
    *("routine", "triangle", "roots", "room"),
    *("neighbours", "weights"),  # each variable's row of the preconditioner's factor
    *("members", "shifts"),  # for which that was made: its neighbours in the support, and the penalty's bend
    "counters",  # by which threads share out a product
)
ROUGH = np.dtype([(name, "i8") for name in _ROUGH_ADDRESSES])
ROUGH_ROUTINE, PREPARE, ASSIST = types.float64(types.int64, types.int64), -1, -2
rough_at, _call_rough = record_of(ROUGH), caller(ROUGH_ROUTINE)


@helper
def roughly(s: Any, which: int) -> float:
    return _call_rough(integers(s.rough, 0)[0], (s.location, which + 0))


@helper
def vector(s: Any, which: int, row: int) -> Pointer:
    return floats(s.scratch, which * width_of(s) * s.size + row * (s.size if which == IMAGE else s.rank))


@helper
def gram_row(s: Any, variable: int) -> Pointer:
    return floats(s.gram, integers(s.places, 0)[variable] * s.stride)
