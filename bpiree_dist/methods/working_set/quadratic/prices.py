"""Price the moves that add a block, drop one or swap two, while the rest of the support is refitted.

The prices take the penalty as linear in the other blocks, and the columns within a group as unrelated.
"""

import math
from typing import Any

from bpiree_dist.methods.working_set.quadratic.descent import LAST_INDEX, SCORE
from bpiree_dist.methods.working_set.quadratic.state import gram_row, is_entrywise, start_of, width_of
from bpiree_dist.model.compiler import helper
from bpiree_dist.model.pointers import Pointer, add_four, add_scaled, bits_of, copy, floats, integers
from bpiree_dist.penalties.compiled import Handle, shrink, terms

GAIN, LEAVING, ENTERING, VALUES = range(4)
"""A move's numbers. A block of −1 is none, and the entering block's values follow, row by row."""


@helper
def _sweep(s: Any, table: int, first: int, apart: Pointer) -> None:
    """Pivot on up to four slots among their own rows, and then take them out of the others in one go."""
    size, slots, last = s.size, integers(s.slots, 0), min(first + 3, s.rank - 1)
    for i in range(first, last + 1):
        row = floats(table, i * size)
        pivot = 1.0 / (max(row[slots[i]], 0.0) + 1e-12 * floats(s.norms, 0)[slots[i]] + 1e-300)
        row[slots[i]] = 1.0
        for j in range(size):
            apart[j] -= row[j] * row[j] * pivot
            row[j] *= pivot
        for other in range(first, last + 1):
            if other != i:
                into = floats(table, other * size)
                weight, into[slots[i]] = into[slots[i]], 0.0
                add_scaled(into, -weight, row, size)
    i1, i2 = min(first + 1, last), min(first + 2, last)
    p, q = floats(table, first * size), floats(table, i1 * size)
    r, t = floats(table, i2 * size), floats(table, last * size)
    for other in range(s.rank):
        if not first <= other <= last:
            into = floats(table, other * size)
            a, into[slots[first]] = into[slots[first]], 0.0
            b, into[slots[i1]] = into[slots[i1]], 0.0  # a slot that comes twice is zero by then
            c, into[slots[i2]] = into[slots[i2]], 0.0
            d, into[slots[last]] = into[slots[last]], 0.0
            add_four(into, -a, p, -b, q, -c, r, -d, t, size)


@helper
def price(s: Any, penalty: Handle, room: int, moves: int, stride: int) -> None:
    """For each block of the support, and for none, write its drop and its best replacement.

    Moves that fall a little short are given a gain too: the penalty is concave, so they may do better.
    `room` has a row of variables for each slot, one for each row of x, and four more.
    """
    size, width, rank, lam, signed = s.size, width_of(s), s.rank, s.lam, s.positive != 0
    slots, x, factor = integers(s.slots, 0), floats(s.x, 0), floats(s.factor, 0)
    apart, curvature, open_to = floats(room, 0), floats(room, size), floats(room, 2 * size)
    worth, dropped, table = floats(room, 3 * size), floats(room, 4 * size), (4 + width) * size
    norms = floats(s.norms, 0)
    copy(apart, norms, size)
    for block in range(s.blocks):
        for j in range(start_of(s, block), start_of(s, block + 1)):
            open_to[j] = 0.0 < factor[block] < math.inf

    # Sweep the support out of its rows of H. Row i becomes how slot i follows each other variable,
    # and on the support, the inverse of H.
    for i in range(rank):
        open_to[slots[i]] = 0.0
        copy(floats(room, table + i * size), gram_row(s, slots[i]), size)
    for first in range(0, rank, 4):
        _sweep(s, room + 8 * table, first, apart)

    for j in range(size):  # a duplicate of the support's columns would be priced by rounding error
        open_to[j] *= apart[j] > 1e-9 * norms[j]

    at_zero, slot = terms(penalty, 0.0, lam)[0], 0
    for place in range(s.count + 1):
        leaving, cost, slack, square = integers(s.support, 0)[place] if place < s.count else -1, 0.0, 0.0, 0.0
        drop, move = floats(moves, 2 * place * stride), floats(moves, (2 * place + 1) * stride)
        drop[GAIN] = move[GAIN] = 0.0
        drop[LEAVING], move[LEAVING], drop[ENTERING] = leaving, leaving, -1.0
        copy(dropped, floats(s.gradient, 0), width * size)
        for j in range(size):
            curvature[j] = max(apart[j], 1e-100)
        for _ in range(start_of(s, leaving + 1) - start_of(s, leaving) if leaving >= 0 else 0):
            row = floats(room, table + slot * size)
            stiffness = 1.0 / row[slots[slot]]
            for k in range(width):
                value = x[k * size + slots[slot]]
                add_scaled(floats(room, (4 + k) * size), -value * stiffness, row, size)
                cost, square = cost + 0.5 * value * value * stiffness, square + value * value
            for j in range(size):
                curvature[j] += row[j] * row[j] * stiffness
            slot += 1
        if leaving >= 0:
            if factor[leaving] == 0.0:
                continue
            value, slope, _ = terms(penalty, math.sqrt(square), lam)
            refund = factor[leaving] * (value - at_zero - slope * math.sqrt(square))
            cost, slack = cost - refund, 0.1 * refund
            drop[GAIN] = slack - cost
        for k in range(width):
            pulls = floats(room, (4 + k) * size)
            for j in range(size):
                pulls[j] = min(pulls[j], 0.0) if signed else pulls[j]
                worth[j] = pulls[j] * pulls[j] * open_to[j] / curvature[j] + (worth[j] if k else 0.0)
        for block in range(0 if is_entrywise(s) else s.blocks):
            total = 0.0
            for j in range(start_of(s, block), start_of(s, block + 1)):
                total += worth[j]
            worth[block] = total
        best = 0
        for block in range(s.blocks):
            best = max(best, (bits_of(worth[block]) & SCORE) | (LAST_INDEX - block))
        if best <= LAST_INDEX:
            continue
        entering, square, count = LAST_INDEX - (best & LAST_INDEX), 0.0, 0
        for k in range(width):
            for j in range(start_of(s, entering), start_of(s, entering + 1)):
                move[VALUES + count] = -dropped[k * size + j] / curvature[j]
                square, count = square + move[VALUES + count] ** 2, count + 1
        wish, stiffness = math.sqrt(square), worth[entering] / square
        # Where the prox is zero, the move may yet pay through the others' concavity.
        length = max(shrink(penalty, wish, factor[entering] / stiffness, lam), 0.6 * wish)
        charge, slope, _ = terms(penalty, length, lam)
        cost += stiffness * length * (0.5 * length - wish) + factor[entering] * (charge - at_zero)
        slack = slack or 0.1 * factor[entering] * (charge - at_zero - slope * length)
        move[GAIN], move[ENTERING] = slack - cost, entering
        for k in range(count):
            move[VALUES + k] *= length / wish
