"""What the kernels know of one problem: minimise ½·tr(xHxᵀ) + linear·x + Σ factor·penalty(‖block‖).

x has `width` rows of `size` variables, which share H. A block is a run of variables, in all rows.
"""

import numpy as np

_ADDRESSES = (
    *("gram", "starts", "curvature"),  # H; block b is starts[b]:starts[b + 1], and this bounds its part of H
    *("x", "factor", "gradient"),
    "bar",  # for each block, the gradient that it must pass to enter; infinite for the support
    "support",  # its blocks, in the order in which they came
    "slots",  # their variables
    "diagonal",  # for each slot, the penalty's curvature across its block
    "radial",  # for each block of the support, what that lacks along the block, over its squared size
    *("cholesky", "shift"),  # the factor of H on the slots, plus `shift` on the diagonal
    "rough",  # of a large H, the lower triangle in float32, scaled to a diagonal of ones; else 0
    "scratch",
    "trace",  # the blocks that took a step, in order
)
_COUNTS = (
    *("size", "stride", "width", "blocks", "positive"),
    "unsigned",  # so many leading variables are intercepts, which `positive` leaves free
    *("count", "rank"),  # of the support's blocks, and of its slots
    *("factored", "capacity"),  # how many slots the factor covers, and could
    *("steps", "trace_length"),
    "work",  # multiplications with H, since the call began
)
STATE = np.dtype([(name, "i8") for name in (*_ADDRESSES, *_COUNTS)])

# The vectors in `scratch`, each with room for x. All but the image are held by slot.
REMAINDER, SOLVED, CONJUGATE, PRODUCT, DIRECTION, IMAGE, VECTORS = range(7)
