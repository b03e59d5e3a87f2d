"""One task's problem on a pool of columns, as the compiled refinement holds it."""

from typing import Any, NamedTuple

import numpy as np

from bpiree_dist.model.arrays import Array, Floats, Indices

ENTRY = np.dtype(
    [
        ("start", "i8"),  # the column is data[start:stop], less `centre`, times `unit`
        ("stop", "i8"),
        ("factor", "f8"),
        ("x", "f8"),
        ("centre", "f8"),
        ("unit", "f8"),
        ("curvature", "f8"),
        ("gradient", "f8"),
        ("checked", "i8"),  # the run's count of checks, and its drift, when the gradient was taken
        ("drift", "f8"),
        ("saved", "f8"),  # x before a swap was tried
        ("kept_x", "f8"),  # x and factor before a detour
        ("kept_factor", "f8"),
        ("slot", "i8"),  # the position in `support`, or −1
    ]
)

RUN = np.dtype(
    [
        # The caller gives these, in this order.
        ("loss_kind", "i8"),
        ("loss_parameter", "f8"),
        ("loss_bound", "f8"),  # on the second derivative
        ("penalty_kind", "i8"),
        ("penalty_a", "f8"),
        ("penalty_b", "f8"),
        ("positive", "i8"),
        ("has_intercept", "i8"),
        ("standardize", "i8"),
        ("effort", "i8"),  # how hard to look for a lower minimum: PLAIN, SWAPS or DETOURS
        ("scale", "f8"),  # moves are measured against this
        ("tolerance", "f8"),
        ("intercept", "f8"),  # of the centred columns
        ("rounds_left", "i8"),
        ("largest_support", "i8"),  # beyond it the pool is stale, and the stages end
        ("largest_searched", "i8"),  # beyond it the pool is unlikely to be the last, so no search is made
        ("least_loss", "f8"),  # below it the fit is saturated, and the stages end
        # The kernel keeps these.
        ("lam", "f8"),
        ("detour_lam", "f8"),  # where the last detour was taken
        ("loss", "f8"),
        ("damping", "f8"),  # beyond delta, Huber's bend is taken as this share of slope/residual, not as 0
        ("ridge", "f8"),  # times each entry's factor, this is added to the diagonal that is factored
        ("total_weight", "f8"),
        ("total_metric", "f8"),
        ("total_bend", "f8"),
        ("residual_sum", "f8"),
        ("softest", "f8"),  # the range of curvature/factor over the pool
        ("stiffest", "f8"),
        ("size", "i8"),  # of the support
        ("factored", "i8"),  # how many of its entries the Cholesky factor covers
        ("capacity", "i8"),  # the largest support that is worth factoring
        ("watched", "i8"),
        ("checks", "i8"),  # goes up whenever the residual has moved
        ("drift", "f8"),  # how far the watched gradients have moved in all
        ("guesses", "i8"),  # whether a check may pass over columns that seem far from entering
        ("steps", "i8"),
    ]
)

# The rows of `by_row`. The residual is the weighted derivative of the loss, and the bend its second.
# The metric is the bend as it was when the factor was begun.
RESPONSE, WEIGHT, ONES, PREDICTION, RESIDUAL, BEND, METRIC, SCRATCH = range(8)
# The rows of `by_slot`, which has a place for each entry of the support and then one for the intercept.
GRADIENT, PENALTY_BEND, ORIGIN, DIRECTION, IMAGE, REMAINDER, SOLVED, CONJUGATE, PRODUCT = range(9)
CHANGE, CROSS = 9, 10
GROUP = 4  # SCRATCH and CROSS each begin this many rows
# The rows of `lists`, which hold positions in the pool.
SUPPORT, WATCHED, QUEUE = range(3)
PLAIN, SWAPS, DETOURS = range(3)


class State(NamedTuple):
    """Kernels allocate nothing, so this holds their scratch space too."""

    data: Floats
    rows: Array
    """The row of each value in `data`; empty where the columns are dense."""
    entries: Any
    run: Any
    by_row: Floats
    by_slot: Floats
    lists: Indices
    cholesky: Floats
    """Upper triangular R, with RᵀR the support's Gram matrix under the metric, plus the ridge."""
    trace: Indices
    """Where it is not empty, the pool position of each single-entry step, in order."""
