"""From one minimum of a nonconvex F, look for a lower one. Whatever is tried, F never ends higher.

Each function here needs fresh gradients, and returns whether they still are, as `descend` does.
"""

import math

from bpiree_dist.kernels.descent import descend
from bpiree_dist.kernels.penalties import penalty_of, threshold
from bpiree_dist.kernels.state import DETOURS, SUPPORT, State
from bpiree_dist.kernels.support import assign, penalty_total, refresh, renew_metric, tidy
from bpiree_dist.kernels.swaps import try_swaps
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.codes import ELASTIC_NET, LOGISTIC, SQUARED
from bpiree_dist.model.compiler import helper

_BUDGET = 2e7  # multiplications for rounds of swaps at one λ, beyond the first few
_WORTHWHILE = 0.01  # sets the share of F that a round must gain to earn another: less, the cheaper it is
_DETOUR_SPACING = 0.7  # along a path, λ must fall by this ratio between detours
_VANISHING = (
    1e-6  # with this share of the loss left the classes are separated, and swaps have nothing to go by
)


@helper
def _independence(s: State) -> float:
    """The least share of a support column's square that the columns before it do not explain."""
    least = 1.0
    for slot in range(s.run[0].factored):
        share = s.cholesky[slot, slot] ** 2 / s.entries[s.lists[SUPPORT, slot]].curvature
        least = share if share < least else least
    return least


@helper
def _swap_while_it_pays(s: State, moves: Floats, tolerance: float, cost: float, near_only: bool) -> bool:
    run, fresh, spent = s.run[0], True, 0.0
    while (
        fresh
        and spent < _BUDGET + 2.0 * cost
        and (run.loss_kind != LOGISTIC or run.loss > _VANISHING * run.scale**2)
    ):
        gain = try_swaps(s, moves, tolerance, near_only)
        if gain > 0.0:
            fresh = descend(s, tolerance, False)
        spent += cost
        if gain < _WORTHWHILE * cost / (_BUDGET + 3.0 * cost):
            break
    return fresh


@helper
def _relax(s: State, tolerance: float) -> bool:
    """Move to the lasso's minimum, with thresholds well below the penalty's own.

    Entries that enter one by one, at full size, crowd out others that would serve better together.
    The lasso lets them all in at a small size, for the penalty to prune.
    """
    run = s.run[0]
    penalty, lam, crowded = penalty_of(run), run.lam, 1.5 * run.size + 18
    low, high = threshold(penalty, lam, run.softest), threshold(penalty, lam, run.stiffest)
    power = math.log(high / low) / math.log(run.stiffest / run.softest) if high > 1.01 * low else 0.0
    for position in range(len(s.entries)):
        entry = s.entries[position]
        entry.kept_factor = entry.factor
        if entry.factor > 0.0 and entry.curvature > 0.0:
            entry.factor *= low * (entry.curvature / entry.factor / run.softest) ** power if power else low
            if run.loss_kind != SQUARED:  # Newton's steps are lost where such a loss has gone flat
                entry.x = 0.0
    run.penalty_kind, run.penalty_a, run.penalty_b, run.lam = ELASTIC_NET, 1.0, 0.0, 0.7
    if run.loss_kind != SQUARED:
        tidy(s)
        refresh(s)
        renew_metric(s)
    fresh = descend(s, tolerance, run.loss_kind == SQUARED)
    while run.lam > (0.3 if run.loss_kind == SQUARED else 0.15) and run.size < crowded:
        run.lam *= 0.6
        fresh = descend(s, tolerance, fresh)
    for position in range(len(s.entries)):
        s.entries[position].factor = s.entries[position].kept_factor
    (run.penalty_kind, run.penalty_a, run.penalty_b), run.lam = penalty, lam
    return fresh


@helper
def _take_detour(s: State, moves: Floats, tolerance: float, cost: float, upward: bool) -> bool:
    """Leave by way of the lasso, or of a smaller model at a higher λ. Descend, and keep the lower minimum."""
    run = s.run[0]
    lam, intercept, objective = run.lam, run.intercept, run.loss + penalty_total(s)
    for position in range(len(s.entries)):
        s.entries[position].kept_x = s.entries[position].x
    if upward:
        run.lam = 3.0 * lam
        fresh = descend(s, tolerance, True) and _swap_while_it_pays(s, moves, tolerance, cost, False)
        run.lam = lam
    else:
        fresh = _relax(s, 3.0 * tolerance)
    fresh = descend(s, tolerance, fresh)
    if fresh and upward:
        fresh = _swap_while_it_pays(s, moves, tolerance, cost, False)
    if fresh and run.loss + penalty_total(s) < objective:
        return True
    for position in range(len(s.entries)):
        assign(s, position, s.entries[position].kept_x)
    run.intercept = intercept
    tidy(s)
    refresh(s)
    return descend(s, tolerance, False)


@helper
def search(s: State, moves: Floats, tolerance: float) -> bool:
    """The effort shrinks as the support grows, and is least where the order of entry hardly matters."""
    run = s.run[0]
    cost = 1e6 + run.size * run.size * (s.by_row.shape[1] + 10.0 * run.size)  # of one round of swaps
    benign = run.loss_kind == SQUARED and run.factored >= 8 and _independence(s) > 0.75
    detours = run.effort == DETOURS and run.lam < _DETOUR_SPACING * run.detour_lam and not benign
    fresh = True
    if detours and cost < 4.0 * _BUDGET:
        run.detour_lam = run.lam
        fresh = _take_detour(s, moves, tolerance, cost, False)
    fresh = fresh and _swap_while_it_pays(s, moves, tolerance, cost, benign)
    if detours and fresh and cost < 0.1 * _BUDGET and run.size > 2 and _independence(s) < 0.1:
        fresh = _take_detour(s, moves, tolerance, cost, True)
    return fresh
