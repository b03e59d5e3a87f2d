"""The compiled refinement: follow one task down a list of λ values, on its pool."""

import math

from bpiree_dist.arrays import Array, Floats
from bpiree_dist.kernels.columns import inner, measure_column
from bpiree_dist.kernels.compiler import helper, kernel
from bpiree_dist.kernels.descent import descend
from bpiree_dist.kernels.detour import restore_factors, restore_x, weigh_as_lasso
from bpiree_dist.kernels.penalties import penalty_of
from bpiree_dist.kernels.state import DETOURS, ONES, PLAIN, PREDICTION, WEIGHT, State
from bpiree_dist.kernels.support import (
    assign,
    is_well_conditioned,
    penalty_total,
    refresh,
    renew_metric,
    tidy,
)
from bpiree_dist.kernels.swaps import try_swaps
from bpiree_dist.model.codes import ELASTIC_NET

# The columns of `summaries`.
STAGE, INTERCEPT, LOSS, PENALTY = range(4)
ROUGH = 3e-3  # the tolerance of a stage that only leads the way
_DETOUR_SPACING = 0.7  # along a path, λ must fall by this ratio between detours
_SWAP_BUDGET = 2e7  # multiplications for rounds of swaps at one λ, beyond the first round
_WORTHWHILE = 0.04  # the share of F that swaps must be gaining for each such budget
_VANISHING = 1e-9  # with this share of the loss left, the data can no longer tell columns apart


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


@helper
def _take_detour(s: State, tolerance: float) -> bool:
    """Relax to the lasso and descend again, keeping the lower of the two minima. Returns as `descend` does."""
    run = s.run[0]
    penalty, lam, intercept, objective = penalty_of(run), run.lam, run.intercept, run.loss + penalty_total(s)
    largest = 2 * run.size + 24
    weigh_as_lasso(s)
    run.penalty_kind, run.penalty_a, run.penalty_b, run.lam = ELASTIC_NET, 1.0, 0.0, 0.7
    fresh = descend(s, 3.0 * tolerance, True)
    while run.lam > 0.3 and run.size * 1.3 < largest:
        run.lam *= 0.6
        fresh = descend(s, 3.0 * tolerance, fresh)
    restore_factors(s)
    (run.penalty_kind, run.penalty_a, run.penalty_b), run.lam = penalty, lam
    if descend(s, tolerance, fresh) and run.loss + penalty_total(s) < objective:
        return True
    restore_x(s)
    run.intercept = intercept
    tidy(s)
    refresh(s)
    return descend(s, tolerance, False)


@kernel
def follow_stages(
    s: State, lams: Floats, wanted: Array, moves: Floats, xs: Floats, predictions: Floats, summaries: Floats
) -> int:
    """Descend at each λ in turn. Writes out the wanted stages and the last one reached, and returns how many."""
    run = s.run[0]
    _begin(s)
    refresh(s)
    renew_metric(s)
    tidy(s)
    written, fresh, detour_lam = 0, False, math.inf
    for stage in range(len(lams)):
        run.lam = lams[stage]
        searching = wanted[stage] and run.effort != PLAIN and run.lam > 0.0 and run.softest <= run.stiffest
        rough = ROUGH * math.sqrt(run.loss) + run.tolerance
        if searching or not wanted[stage]:
            fresh = descend(s, rough, fresh)
        if searching and fresh and 0 < run.size <= run.largest_support:
            rough = ROUGH * math.sqrt(run.loss) + run.tolerance
            if (
                run.effort == DETOURS
                and run.lam < _DETOUR_SPACING * detour_lam
                and not is_well_conditioned(s)
            ):
                detour_lam = run.lam
                fresh = _take_detour(s, rough)
            spent = 0.0
            while fresh and spent < _SWAP_BUDGET and run.loss > _VANISHING * run.scale * run.scale:
                gain = try_swaps(s, moves, rough)
                if gain > 0.0:
                    fresh = descend(s, rough, False)
                cost = 1e6 + run.size * run.size * (s.by_row.shape[1] + 10.0 * run.size)
                spent += cost
                if gain * _SWAP_BUDGET < _WORTHWHILE * cost:
                    break
        if wanted[stage]:
            fresh = descend(s, run.tolerance, fresh)
        last = run.size > run.largest_support or not fresh or run.loss < run.least_loss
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
