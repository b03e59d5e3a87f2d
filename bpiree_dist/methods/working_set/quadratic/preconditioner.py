"""A sparse preconditioner for a large H (Vecchia's factor of the inverse).

It regresses each variable on the few earlier ones that are most like it, which takes out what linked columns
add to the condition number. `r` is the `ROUGH` record.
"""

import math
from typing import Any

from bpiree_dist.methods.working_set.quadratic.state import (
    REMAINDER,
    SOLVED,
    vector,
)
from bpiree_dist.model.compiler import helper
from bpiree_dist.model.pointers import floats, integers, singles

_NEIGHBOURS = 8
ROW = _NEIGHBOURS + 1  # the variable itself comes after its neighbours
_UNLIKE = 0.1  # a lower cosine makes no neighbour
_RIDGE = 3e-3  # duplicate columns would leave nothing to divide by


@helper
def choose_neighbours(r: Any, own: int) -> None:
    row, neighbours = singles(r.triangle, own * (own + 1) // 2), integers(r.neighbours, own * ROW)
    cosines, weakest, least = floats(r.weights, own * ROW), 0, _UNLIKE  # the weights are yet to be made
    integers(r.members, 0)[own], floats(r.shifts, 0)[own] = -1, 0.0
    for k in range(ROW):
        neighbours[k], cosines[k] = own, _UNLIKE
    for i in range(own):
        if abs(row[i]) > least:
            neighbours[weakest], cosines[weakest] = i, abs(row[i])
            for k in range(_NEIGHBOURS):
                weakest = k if cosines[k] < cosines[weakest] else weakest
            least = cosines[weakest]


@helper
def _regress(r: Any, own: int, members: int, shifts: Any, system: Any) -> None:
    """One row of the factor: the last column of the inverse of H on the neighbours, over its root."""
    neighbours, weights = integers(r.neighbours, own * ROW), floats(r.weights, own * ROW)
    for a in range(ROW):
        for b in range(a):
            high, low = max(neighbours[a], neighbours[b]), min(neighbours[a], neighbours[b])
            is_used = members >> a & members >> b & 1
            system[a * ROW + b] = singles(r.triangle, high * (high + 1) // 2)[low] if is_used else 0.0
        system[a * ROW + a] = 1.0 + _RIDGE + max(shifts[neighbours[a]], 0.0)
        for b in range(a + 1):
            rest = system[a * ROW + b]
            for k in range(b):
                rest -= system[a * ROW + k] * system[b * ROW + k]
            system[a * ROW + b] = rest / system[b * ROW + b] if b < a else math.sqrt(max(rest, _RIDGE))
    for a in range(ROW - 1, -1, -1):
        rest = 1.0 if a == _NEIGHBOURS else 0.0
        for b in range(a + 1, ROW):
            rest -= system[b * ROW + a] * weights[b]
        weights[a] = rest / system[a * ROW + a]


@helper
def prepare(s: Any, r: Any) -> None:
    """Renew the rows of the factor whose neighbours have come or gone, or whose penalty bends otherwise."""
    slots, shifts = integers(s.slots, 0), floats(r.room, 0)
    for j in range(s.size):
        shifts[j] = -1.0  # outside the support
    for i in range(s.rank):
        shifts[slots[i]] = max(floats(s.diagonal, 0)[i], 0.0) / floats(r.roots, 0)[slots[i]] ** 2
    for i in range(s.rank):
        own, members = slots[i], 1 << _NEIGHBOURS
        neighbours, old = integers(r.neighbours, own * ROW), floats(r.shifts, 0)[own]
        for k in range(_NEIGHBOURS):
            members |= (neighbours[k] != own and shifts[neighbours[k]] >= 0.0) << k
        if members != integers(r.members, 0)[own] or abs(shifts[own] - old) > 0.02 + 0.2 * old:
            integers(r.members, 0)[own], floats(r.shifts, 0)[own] = members, shifts[own]
            _regress(r, own, members, shifts, floats(r.room, s.size))


@helper
def precondition(s: Any, r: Any) -> None:
    slots, roots = integers(s.slots, 0), floats(r.roots, 0)
    given, sums = floats(r.room, 0), floats(r.room, s.size)
    for j in range(2 * s.size):
        given[j] = 0.0
    for i in range(s.rank):
        given[slots[i]] = vector(s, REMAINDER, 0)[i] / roots[slots[i]]
    for i in range(s.rank):
        neighbours, weights = integers(r.neighbours, slots[i] * ROW), floats(r.weights, slots[i] * ROW)
        total = 0.0
        for k in range(ROW):
            total += weights[k] * given[neighbours[k]]
        for k in range(ROW):
            sums[neighbours[k]] += weights[k] * total
    for i in range(s.rank):
        vector(s, SOLVED, 0)[i] = sums[slots[i]] / roots[slots[i]]
