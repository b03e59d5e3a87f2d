"""Coordinate descent to a block-wise minimum, with Newton's steps on the support between its rounds."""

import math
from typing import Any

from bpiree_dist.methods.working_set.quadratic.newton import (
    find_direction,
    linearise,
    multiply,
    search_line,
)
from bpiree_dist.methods.working_set.quadratic.rows import call_make_rows
from bpiree_dist.methods.working_set.quadratic.state import (
    DIRECTION,
    IMAGE,
    Routine,
    gram_row,
    start_of,
    vector,
    width_of,
)
from bpiree_dist.model.compiler import helper
from bpiree_dist.model.pointers import add_scaled, bits_of, copy, floats, inner, integers
from bpiree_dist.penalties.compiled import Handle, best_size, terms

MARGIN = 1e-10
LAST_INDEX = (1 << 31) - 1
SCORE = ~((1 << 34) - 1)  # scores keep five digits, so that duplicate columns tie and the first one wins
ANCHORED = 1  # the linear term is the gradient at x, and the caller will take that anew, so it may be rounded
SUPPORT_ONLY, NO_JUMPS, KEEP_FACTOR = 2, 4, 8
ROUNDS = 400  # each steps a block at most once, so that scans are a bounded number of steps apart
_MOST_WORK = 4e9  # multiplications, after which a call returns so that signals are heard


@helper
def _step(s: Any, penalty: Handle, lam: float, block: int, least: float, jumps_only: bool) -> float:
    """Move a block to its prox, if that is at least a move of `least`. Returns the move that was open."""
    x, gradient, width, size = floats(s.x, 0), floats(s.gradient, 0), width_of(s), s.size
    start, stop = start_of(s, block), start_of(s, block + 1)
    curvature, wishes = floats(s.curvature, 0)[block], vector(s, IMAGE, 0)
    now = wish = along = move = 0.0
    for k in range(width):
        for j in range(k * size + start, k * size + stop):
            wishes[j] = x[j] - gradient[j] / curvature
            wishes[j] = max(wishes[j], 0.0) if s.positive and start >= s.unsigned else wishes[j]
            now, wish, along = now + x[j] ** 2, wish + wishes[j] ** 2, along + x[j] * wishes[j]
    wish, step = math.sqrt(wish), floats(s.factor, 0)[block] / curvature
    share = best_size(penalty, lam, math.sqrt(now), wish, step, MARGIN) / wish if wish > 0.0 else 0.0
    for k in range(width):
        for j in range(k * size + start, k * size + stop):
            move += (share * wishes[j] - x[j]) ** 2
    move = math.sqrt(move * curvature)
    if (move > least and (along <= 0.0 or not jumps_only)) or (share == 0.0 and now > 0.0):
        if integers(s.places, 0)[start] < 0 and not call_make_rows(s.make_rows, (s.location, start)):
            return move
        for k in range(width):
            for j in range(start, stop):
                target, row = share * wishes[k * size + j], gram_row(s, j)
                add_scaled(floats(s.gradient, k * size), target - x[k * size + j], row, size)
                x[k * size + j] = target
        if s.steps < s.trace_length:
            integers(s.trace, 0)[s.steps] = block
        s.steps += 1
        s.work += width * size * (stop - start)
        return -move
    return move


@helper
def _strongest(s: Any) -> int:
    """The block outside the support whose gradient is furthest past its threshold, or −1."""
    gradient, bar, best = floats(s.gradient, 0), floats(s.bar, 0), 0
    pulls, signed, thresholds, reach = gradient, s.positive != 0, floats(s.thresholds, 0), floats(s.reach, 0)
    if width_of(s) * s.size > s.blocks or signed:
        pulls, unsigned = vector(s, IMAGE, 0), s.unsigned
        for k in range(width_of(s)):
            row = floats(s.gradient, k * s.size)
            for j in range(s.size):
                pull = min(row[j], 0.0) if signed and j >= unsigned else row[j]
                pulls[j] = pull * pull + (pulls[j] if k else 0.0)
        for block in range(s.blocks):
            total = 0.0
            for j in range(start_of(s, block), start_of(s, block + 1)):
                total += pulls[j]
            pulls[block] = math.sqrt(total)
    for block in range(s.blocks):
        excess = (abs(pulls[block]) - thresholds[block] - bar[block]) * reach[block]
        best = max(best, (bits_of(excess) & SCORE) | (LAST_INDEX - block))
    return LAST_INDEX - (best & LAST_INDEX) if best > LAST_INDEX else -1


@Routine
def descend(s: Any, flags: int, rounds: int) -> float:
    """Returns F."""
    penalty, lam, tolerance, entries = (
        (s.terms, s.shrink, s.parameters),
        s.lam,
        s.tolerance,
        width_of(s) * s.size,
    )
    support, bar = integers(s.support, 0), floats(s.bar, 0)
    x, linear, gradient = floats(s.x, 0), floats(s.linear, 0), floats(s.gradient, 0)
    s.work = 0
    copy(gradient, linear, entries)
    if not flags & KEEP_FACTOR:
        s.count = s.factored = 0
    for block in range(s.blocks):
        bar[block] = 0.0
    for place in range(s.count):
        bar[support[place]] = math.inf
    for k in range(width_of(s)):
        block = 0
        for j in range(s.size):
            if x[k * s.size + j] != 0.0:
                block = max(block, j - s.size + s.blocks)
                while start_of(s, block + 1) <= j:
                    block += 1
                if bar[block] == 0.0:
                    support[s.count], bar[block] = block, math.inf
                    s.count += 1
                if integers(s.places, 0)[j] < 0 and not call_make_rows(s.make_rows, (s.location, j)):
                    return math.inf
    if s.count and not flags & ANCHORED:
        linearise(s, penalty, lam)
        for k in range(width_of(s)):
            for i in range(s.rank):
                vector(s, DIRECTION, k)[i] = x[k * s.size + integers(s.slots, 0)[i]]
        multiply(s, DIRECTION)
        add_scaled(gradient, 1.0, vector(s, IMAGE, 0), entries)

    moving, entered, settled = True, 1.0, True
    for turn in range(rounds):
        for _ in range(25 + s.count):
            worst = math.sqrt(linearise(s, penalty, lam))
            if worst <= 0.5 * tolerance or s.work > _MOST_WORK:
                break
            exact = not entered and not s.factored
            find_direction(s, max(1e-7, (0.2 * tolerance / worst) ** 2) if exact else 1e-3)
            share = search_line(s, penalty, lam, flags & ANCHORED > 0)
            settled = share > 0.0
            # While blocks are coming in, one full step is enough.
            if not settled or (entered and not flags & SUPPORT_ONLY and (share == 1.0 or not s.factored)):
                break
        linearise(s, penalty, lam)
        if flags & NO_JUMPS:
            break
        moving, entered = False, 0.0
        jumps_only = settled and turn % 8 < 7
        for place in range(s.count):
            move = _step(s, penalty, lam, support[place], tolerance, jumps_only)
            moving = moving or move > tolerance or move < 0.0
        intake = 0 if flags & SUPPORT_ONLY else (2 + s.count // 3) * (1 + turn * turn // 256)
        while intake:
            block = _strongest(s)
            if block < 0 or s.is_full:
                break
            bar[block] = math.inf
            if _step(s, penalty, lam, block, tolerance, False) < 0.0:
                support[s.count] = block
                s.count += 1
                moving, entered, intake = True, 1.0, intake - 1
        if not moving or s.work > _MOST_WORK or s.is_full:
            break
        for block in range(s.blocks):
            bar[block] = 0.0

    objective = 0.5 * (inner(x, linear, entries) + inner(x, gradient, entries))
    at_zero = terms(penalty, 0.0, lam)[0]
    for place in range(s.count):
        block, square = support[place], 0.0
        for k in range(width_of(s)):
            for j in range(k * s.size + start_of(s, block), k * s.size + start_of(s, block + 1)):
                square += x[j] ** 2
        if square > 0.0:
            objective += floats(s.factor, 0)[block] * (terms(penalty, math.sqrt(square), lam)[0] - at_zero)
    s.at_rest = not moving
    return objective
