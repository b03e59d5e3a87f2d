"""The compiled refinement: follow one task down a list of λ values, on its pool."""

import math

from bpiree_dist.arrays import Array, Floats
from bpiree_dist.kernels.columns import inner, measure_column
from bpiree_dist.kernels.compiler import helper, kernel
from bpiree_dist.kernels.descent import descend
from bpiree_dist.kernels.state import ONES, PREDICTION, WEIGHT, State
from bpiree_dist.kernels.support import assign, penalty_total, refresh, tidy
from bpiree_dist.kernels.swaps import try_swaps

# The columns of `summaries`.
STAGE, INTERCEPT, LOSS, PENALTY = range(4)
ROUGH = 1e-3  # the tolerance of a stage that only leads the way
_SEARCH_ROUNDS = 12
_WORTHWHILE = 1e-3  # the share of F that a round of swaps must gain to earn another


@helper
def _begin(s: State) -> None:
    """Measure the columns, and take x and the intercept from the units of A to theirs."""
    run = s.run[0]
    run.size = run.factored = run.steps = 0
    run.softest, run.stiffest = math.inf, 0.0
    run.total_weight, nonzeros = inner(s.by_row[WEIGHT], s.by_row[ONES]), 0
    for position in range(len(s.entries)):
        entry = s.entries[position]
        nonzeros += measure_column(s.data, s.rows, entry, s.by_row[WEIGHT], run)
        run.intercept += entry.centre * entry.x
        entry.slot = -1
        assign(s, position, entry.x / entry.unit if entry.curvature > 0.0 else 0.0)
        if entry.curvature > 0.0 and entry.factor > 0.0:
            ratio = entry.curvature / entry.factor
            run.softest = ratio if ratio < run.softest else run.softest
            run.stiffest = ratio if ratio > run.stiffest else run.stiffest
    # A factor pays while a solve with it costs about as much as a product with the columns.
    run.capacity = 32 + 3 * nonzeros // (len(s.entries) + 1)
    if run.capacity > len(s.cholesky):
        run.capacity = len(s.cholesky)


@kernel
def follow_stages(
    s: State, lams: Floats, wanted: Array, moves: Floats, xs: Floats, predictions: Floats, summaries: Floats
) -> int:
    """Descend at each λ in turn. Writes out the wanted stages and the last one reached, and returns how many."""
    run = s.run[0]
    _begin(s)
    tidy(s)
    refresh(s)
    written, fresh = 0, False
    for stage in range(len(lams)):
        run.lam = lams[stage]
        tolerance = run.tolerance if wanted[stage] else ROUGH * math.sqrt(run.loss) + run.tolerance
        gain, searches, stale_pool = 1.0, 0, False
        while True:
            fresh = descend(s, tolerance, fresh)
            stale_pool = run.size > run.largest_support
            if stale_pool or gain < _WORTHWHILE or searches == _SEARCH_ROUNDS:
                break
            if not (fresh and wanted[stage] and run.searches):
                break
            gain = try_swaps(s, moves)
            if gain == 0.0:
                break
            fresh = False
            searches += 1
        last = stale_pool or not fresh or run.loss < run.least_loss
        if wanted[stage] or last:
            intercept = run.intercept
            for position in range(len(s.entries)):
                entry = s.entries[position]
                xs[written, position] = entry.x * entry.unit
                intercept -= entry.centre * entry.x * entry.unit
            for i in range(predictions.shape[1]):
                predictions[written, i] = s.by_row[PREDICTION, i]
            summary = summaries[written]
            summary[STAGE], summary[INTERCEPT] = stage, intercept
            summary[LOSS], summary[PENALTY] = run.loss, penalty_total(s)
            written += 1
        if last:
            break
    return written
