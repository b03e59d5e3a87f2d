"""The compiled refinement: follow one task down a list of λ values, on its pool."""

import math

from bpiree_dist.kernels.columns import inner, measure_column
from bpiree_dist.kernels.descent import descend
from bpiree_dist.kernels.search import search
from bpiree_dist.kernels.state import ONES, PLAIN, PREDICTION, WEIGHT, State
from bpiree_dist.kernels.support import assign, penalty_total, refresh, renew_metric, tidy
from bpiree_dist.model.arrays import Array, Floats
from bpiree_dist.model.compiler import helper, kernel

# The columns of `summaries`.
STAGE, INTERCEPT, LOSS, PENALTY = range(4)
ROUGH = 3e-3  # the tolerance of a stage that only leads the way


@helper
def _begin(s: State) -> None:
    """Measure the columns, and take x and the intercept from the units of A to theirs."""
    run = s.run[0]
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
    run.detour_lam, run.damping = math.inf, 1.0
    refresh(s)
    renew_metric(s)
    tidy(s)


@helper
def _solve_stage(s: State, moves: Floats, wanted: bool, fresh: bool) -> bool:
    run = s.run[0]
    searching = wanted and run.effort != PLAIN and run.lam > 0.0 and run.softest <= run.stiffest
    if searching or not wanted:
        fresh = descend(s, ROUGH * math.sqrt(run.loss) + run.tolerance, fresh)
    if searching and fresh and 0 < run.size <= run.largest_searched:
        fresh = search(s, moves, ROUGH * math.sqrt(run.loss) + run.tolerance)
    return descend(s, run.tolerance, fresh) if wanted else fresh


@helper
def _write(s: State, x: Floats, prediction: Floats, summary: Floats) -> None:
    """Give x and the intercept in the units of A."""
    summary[INTERCEPT], summary[LOSS], summary[PENALTY] = s.run[0].intercept, s.run[0].loss, penalty_total(s)
    for position in range(len(s.entries)):
        entry = s.entries[position]
        x[position] = entry.x * entry.unit
        summary[INTERCEPT] -= entry.centre * x[position]
    for i in range(len(prediction)):
        prediction[i] = s.by_row[PREDICTION, i]


@kernel
def follow_stages(
    s: State, lams: Floats, wanted: Array, moves: Floats, xs: Floats, predictions: Floats, summaries: Floats
) -> int:
    """Descend at each λ in turn. Writes out the wanted stages and the last, and returns how many."""
    run = s.run[0]
    run.lam = lams[0]
    _begin(s)
    written, fresh = 0, False
    for stage in range(len(lams)):
        run.lam = lams[stage]
        if run.ridge > 3.0 * run.lam * run.penalty_b:
            renew_metric(s)
            tidy(s)
        # The first wanted stage is exact on the pool, so that every scan sees progress.
        run.guesses = run.effort == PLAIN and written > 0
        fresh = _solve_stage(s, moves, wanted[stage], fresh)
        last = run.size > run.largest_support or not fresh or run.loss < run.least_loss
        if wanted[stage] or last:
            summaries[written, STAGE] = stage
            _write(s, xs[written], predictions[written], summaries[written])
            written += 1
        if last:
            break
    return written
