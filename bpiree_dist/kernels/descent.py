"""Descend to a coordinate-wise minimum over the pool, at one λ."""

import math
from typing import Any

from bpiree_dist.kernels.columns import column_add, column_dot
from bpiree_dist.kernels.newton import settle
from bpiree_dist.kernels.penalties import best_value, penalty_of, resting_bound
from bpiree_dist.kernels.ranking import LAST_INDEX, rank_key, sort_descending
from bpiree_dist.kernels.state import QUEUE, RESIDUAL, WATCHED, WEIGHT, State
from bpiree_dist.kernels.support import assign
from bpiree_dist.model.codes import CAUCHY, ELASTIC_NET, HUBER
from bpiree_dist.model.compiler import helper

REFINE_MARGIN = 1e-10
_NEAR = 0.8  # an entry whose gradient is above this share of its threshold is watched
_WITNESSES = 16  # watched zeros that it takes to judge how far the others' gradients may have drifted


@helper
def _target(run: Any, entry: Any, gradient: float) -> float:
    penalty, positive = penalty_of(run), run.positive != 0
    return best_value(
        penalty, run.lam, entry.x, gradient, entry.curvature, entry.factor, positive, REFINE_MARGIN
    )


@helper
def _measure(s: State, whole_pool: bool, bound: tuple[float, float]) -> None:
    """Bring the gradients of the watched entries up to date, or those of the whole pool.

    Midway along a path, a column may be passed over while the drift seen among the watched ones could
    not have brought it to its threshold. That is only a guess, which the next scan checks.
    """
    run, residual = s.run[0], s.by_row[RESIDUAL]
    drift, witnesses = 0.0, 0
    if not whole_pool:
        run.checks += 1
    for k in range(run.watched):
        entry = s.entries[s.lists[WATCHED, k]]
        if entry.checked < run.checks:
            before = entry.gradient
            entry.gradient = column_dot(s.data, s.rows, entry, residual, run.residual_sum)
            entry.checked = run.checks
            if entry.x == 0.0:
                change = (entry.gradient - before) ** 2 / entry.curvature
                drift, witnesses = change if change > drift else drift, witnesses + 1
    if not whole_pool:
        run.drift += math.sqrt(drift) if witnesses >= _WITNESSES else run.scale
        return
    for position in range(len(s.entries)):
        entry = s.entries[position]
        if entry.checked < run.checks:
            room = bound[0] * entry.factor + bound[1] * entry.curvature - abs(entry.gradient)
            if run.guesses and room > 1.2 * (run.drift - entry.drift) * math.sqrt(entry.curvature):
                continue
            entry.gradient = column_dot(s.data, s.rows, entry, residual, run.residual_sum)
        entry.checked, entry.drift = run.checks, run.drift


@helper
def _queue_movers(
    s: State, tolerance: float, whole_pool: bool, bound: tuple[float, float], every_mover: bool
) -> tuple[int, bool]:
    """Try the update of each watched entry, or of all, with the residual frozen.

    Queues those that would enter, leave or change sign, best first, and with `every_mover` the other
    movers too. Returns the queue's length, and whether anything would move at all.
    """
    run, watched, queue = s.run[0], s.lists[WATCHED], s.lists[QUEUE]
    intercept_move = run.has_intercept * run.residual_sum / math.sqrt(run.loss_bound * run.total_weight)
    queued, moving = 0, abs(intercept_move) > tolerance
    count = len(s.entries) if whole_pool else run.watched
    run.watched = 0
    for k in range(count):
        position = k if whole_pool else watched[k]
        entry = s.entries[position]
        resting = bound[0] * entry.factor + bound[1] * entry.curvature
        idle = entry.x == 0.0 and entry.factor > 0.0
        if entry.curvature == 0.0 or (idle and whole_pool and abs(entry.gradient) <= _NEAR * resting):
            continue
        watched[run.watched] = position
        run.watched += 1
        if idle and abs(entry.gradient) <= resting:
            continue
        target = _target(run, entry, entry.gradient)
        move = abs(target - entry.x) * math.sqrt(entry.curvature)
        if move > tolerance or (target == 0.0 and entry.x != 0.0):
            moving = True
            if every_mover or target * entry.x <= 0.0:
                queue[queued] = rank_key(0, move / run.scale, position)
                queued += 1
    sort_descending(queue, queued)
    return queued, moving


@helper
def _step(s: State, position: int, tolerance: float) -> None:
    """Move one entry to its exact minimiser under the loss's quadratic bound."""
    run, entry, residual = s.run[0], s.entries[position], s.by_row[RESIDUAL]
    gradient = column_dot(s.data, s.rows, entry, residual, run.residual_sum)
    target = _target(run, entry, gradient)
    if run.steps < len(s.trace):
        s.trace[run.steps] = position
    run.steps += 1
    if entry.x != 0.0 or abs(target) * math.sqrt(entry.curvature) > 0.5 * tolerance:
        owed = column_add(
            s.data, s.rows, entry, run.loss_bound * (target - entry.x), s.by_row[WEIGHT], residual
        )
        run.residual_sum -= owed * run.total_weight  # centred columns do not see what is owed
        assign(s, position, target)


@helper
def _intake(s: State, rounds: int) -> int:
    """Entries come in a few at a time, or many would enter only to leave again."""
    run = s.run[0]
    if rounds == 0 and run.size >= 32 and run.penalty_kind == ELASTIC_NET:
        return 0  # a large lasso support first adjusts to its new λ
    intake = (6 + run.size // 2) * (1 + rounds * rounds // 8)  # it grows, so that none waits long
    # Without a ridge, Newton's steps fail on more entries than there are rows to bend the loss.
    spare = s.by_row.shape[1] - run.size if run.size < s.by_row.shape[1] else 0
    if rounds > 4 and (run.loss_kind == HUBER or run.loss_kind == CAUCHY):  # only the rows that fit well do
        return 2 + (run.size if run.size < spare else spare) // 8
    return intake if intake < spare + 2 or run.ridge > 0.0 else spare + 2


@helper
def descend(s: State, tolerance: float, fresh: bool) -> bool:
    """Alternate single-entry steps with Newton's. Returns whether the whole pool came to rest.

    `fresh` says that each entry's gradient is that of the current x. On success it is.
    """
    run = s.run[0]
    whole_pool, rounds = True, 0
    bound = resting_bound(penalty_of(run), run.lam, run.softest, run.stiffest)
    if not fresh:
        run.checks, run.watched, run.drift = run.checks + 1, 0, run.drift + run.scale
    while run.rounds_left > 0:
        # Newton's steps usually settle the support alone. Where they are slow, every entry steps too.
        every_mover = rounds > 4 or run.factored < run.size
        _measure(s, whole_pool, bound)
        queued, moving = _queue_movers(s, tolerance, whole_pool, bound, every_mover)
        if not moving and whole_pool:
            return True
        whole_pool = not moving
        if moving:
            if every_mover and run.has_intercept:  # it must not depend on Newton's steps alone
                run.intercept -= run.residual_sum / (run.loss_bound * run.total_weight)
            largest = run.size + _intake(s, rounds)
            for k in range(queued):
                position = LAST_INDEX - (s.lists[QUEUE, k] & LAST_INDEX)
                if run.size < largest or s.entries[position].slot >= 0:
                    _step(s, position, tolerance)
            settle(s, 0.5 * tolerance)
            run.rounds_left -= 1
            rounds += 1
    return False
