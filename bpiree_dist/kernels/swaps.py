"""Escape coordinate-wise minima by moves that refit the rest of the support.

Between correlated columns no single entry can move although adding one, dropping one or swapping two
would lower F. The factor predicts what each such move gains, and the most promising are tried.
"""

import math
from typing import Any

from bpiree_dist.kernels.cholesky import solve_lower, solve_upper
from bpiree_dist.kernels.columns import inner
from bpiree_dist.kernels.newton import settle
from bpiree_dist.kernels.penalties import penalty_of, resting_bound, terms
from bpiree_dist.kernels.ranking import LAST_INDEX, keep_largest, rank_key, sort_descending
from bpiree_dist.kernels.state import CHANGE, CROSS, GROUP, ORIGIN, PRODUCT, QUEUE, SUPPORT, WATCHED, State
from bpiree_dist.kernels.support import (
    assign,
    cross_products,
    penalty_total,
    refresh,
    renew_metric,
    tidy,
)
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.codes import SQUARED
from bpiree_dist.model.compiler import helper

# The columns of `moves`. A position of −1 means that nothing enters, or that nothing leaves.
ENTERING, VALUE, LEAVING = range(3)
_FAILURES = 3  # trials that may fail in one round
_WORK = 400_000  # multiplications for which a round may always look at more candidates


@helper
def _entering_move(run: Any, gradient: float, curvature: float, factor: float) -> tuple[float, float]:
    """Estimate an entry's best nonzero value and its change of F, by a Newton step from the unpenalised one.

    The exact prox costs more, and leads to no lower minima.
    """
    free = abs(gradient) / curvature
    value, slope, bend = terms(penalty_of(run), run.lam, free)
    back, stiffness = 0.3 * free, curvature + factor * bend  # for where the step would end near zero
    if factor * slope < 0.6 * free * stiffness:
        back = factor * slope / stiffness
    change = factor * (value - back * slope) + 0.5 * (stiffness * back * back - curvature * free * free)
    return math.copysign(free - back, -gradient), change


@helper
def _propose(s: State, moves: Floats, objective: float, near_only: bool) -> int:
    """Fill `moves` with each candidate's best move and each entry's drop, and queue them, best first."""
    run, support, queue, size = s.run[0], s.lists[SUPPORT], s.lists[QUEUE], s.run[0].size
    inverse, drop_cost, along = s.by_slot[ORIGIN], s.by_slot[CHANGE], s.by_slot[PRODUCT, :size]
    candidates = s.lists[WATCHED]
    count = queued = run.watched = 0  # the list of watched entries is borrowed
    per_factor = per_curvature = 0.0
    # Among nearly orthogonal columns, a refit cannot make up for a gradient far below the threshold.
    if near_only:
        per_factor, per_curvature = resting_bound(penalty_of(run), run.lam, run.softest, run.stiffest)
    for position in range(len(s.entries)):
        entry = s.entries[position]
        far = abs(entry.gradient) < 0.5 * (per_factor * entry.factor + per_curvature * entry.curvature)
        if entry.x == 0.0 and entry.curvature > 0.0 and entry.factor > 0.0 and not far:
            candidates[count] = rank_key(
                0, abs(entry.gradient) / math.sqrt(entry.curvature) / run.scale, position
            )
            count += 1
    wanted = 24 + size // 2 + _WORK // ((size + 2) * (s.by_row.shape[1] + size + 100))
    if count > wanted:
        keep_largest(candidates, count, wanted)
        count = wanted
    for k in range(count):
        candidates[k] = LAST_INDEX - (candidates[k] & LAST_INDEX)

    # The prediction takes the penalty as linear in the other entries. It is concave, so a move may gain
    # more than predicted: those that fall a little short are tried too.
    slack = 0.0
    for slot in range(size):
        entry = s.entries[support[slot]]
        for i in range(size):
            along[i] = 1.0 if i == slot else 0.0
        solve_lower(s.cholesky, size, along)
        inverse[slot] = inner(along, along)
        value, slope, _ = terms(penalty_of(run), run.lam, abs(entry.x))
        refund = entry.factor * (value - slope * abs(entry.x))
        drop_cost[slot] = 0.5 * entry.x * entry.x / inverse[slot] - refund if entry.factor > 0.0 else math.inf
        slack += 0.1 * refund / size
    for k in range(count + size):
        entering, leaving, start, best = -1, -1, 0.0, slack
        if k >= count:
            leaving, best = support[k - count], drop_cost[k - count]
        else:
            if k % GROUP == 0:
                cross_products(s, candidates[k : k + GROUP if k + GROUP < count else count], size)
            entering, along = candidates[k], s.by_slot[CROSS + k % GROUP, :size]
            entry, square = s.entries[entering], s.by_slot[CROSS + k % GROUP, size]
            solve_lower(s.cholesky, size, along)
            apart = square - inner(along, along)  # the curvature that is left when the others follow
            solve_upper(s.cholesky, size, along)
            if apart < 1e-9 * square:
                apart = 1e-9 * square
            for slot in range(-1, size):
                gradient, curvature, cost = entry.gradient, apart, 0.0
                if slot >= 0:
                    gradient -= along[slot] * s.entries[support[slot]].x / inverse[slot]
                    curvature += along[slot] * along[slot] / inverse[slot]
                    cost = drop_cost[slot]
                if cost - 0.5 * gradient * gradient / curvature >= best or (run.positive and gradient > 0.0):
                    continue
                x, change = _entering_move(run, gradient, curvature, entry.factor)
                cost += change
                if cost < best:
                    leaving, start, best = (support[slot] if slot >= 0 else -1), x, cost
        if best < slack:
            moves[k, ENTERING], moves[k, VALUE], moves[k, LEAVING] = entering, start, leaving
            queue[queued] = rank_key(0, (slack - best) / objective, k)
            queued += 1
    sort_descending(queue, queued)
    return queued


@helper
def try_swaps(s: State, moves: Floats, tolerance: float, near_only: bool) -> float:
    """One round of trials. Needs fresh gradients. Returns the share of F gained; if 0, x is as it was."""
    run, support = s.run[0], s.lists[SUPPORT]
    first = objective = run.loss + penalty_total(s)
    if run.factored < run.size or run.size == 0:
        return 0.0
    if run.loss_kind != SQUARED:
        renew_metric(s)
        tidy(s)
    failures = 0
    for k in range(_propose(s, moves, objective, near_only)):
        move = moves[LAST_INDEX - (s.lists[QUEUE, k] & LAST_INDEX)]
        entering, leaving = int(move[ENTERING]), int(move[LEAVING])
        if (entering >= 0 and s.entries[entering].x != 0.0) or (leaving >= 0 and s.entries[leaving].x == 0.0):
            continue
        size, intercept, kept = run.size, run.intercept, s.lists[WATCHED]
        for slot in range(size):
            kept[slot] = support[slot]
            s.entries[support[slot]].saved = s.entries[support[slot]].x
        if leaving >= 0:
            s.entries[leaving].x = 0.0
        if entering >= 0:
            assign(s, entering, move[VALUE])
        settle(s, tolerance)
        trial = run.loss + penalty_total(s)
        if trial < objective * (1.0 - 1e-7):
            objective = trial
            continue
        if entering >= 0:
            s.entries[entering].x = 0.0
        for slot in range(size):
            assign(s, kept[slot], s.entries[kept[slot]].saved)
        run.intercept = intercept
        tidy(s)
        failures += 1
        if failures >= _FAILURES + size // 16:
            break
    if failures:
        refresh(s)
    return 1.0 - objective / first
