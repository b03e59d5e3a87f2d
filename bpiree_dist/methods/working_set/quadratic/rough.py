"""A large H in a quarter of its bytes, and a sparse preconditioner. Both only propose steps.

H is scaled to a diagonal of ones, and its lower triangle kept in float32. The preconditioner regresses each
variable on the few earlier ones that are most like it (Vecchia's factor of the inverse), which takes out what
linked columns add to the condition number.

A product is asked for from inside a kernel and takes about a millisecond, so idle threads wait for its pieces
in a loop of their own. The pieces are the same whoever takes them.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bpiree_dist.methods.working_set.quadratic.state import (
    ASSIST,
    CONJUGATE,
    IMAGE,
    PREPARE,
    REMAINDER,
    ROUGH,
    ROUGH_ROUTINE,
    SOLVED,
    rough_at,
    roughly,
    state_at,
    vector,
)
from bpiree_dist.model.arrays import Array, Floats
from bpiree_dist.model.block import Parallel
from bpiree_dist.model.compiler import callback, helper, kernel
from bpiree_dist.model.pointers import address, compare_and_swap, fetch_and_add, floats, integers, singles

_NEIGHBOURS = 8
_ROW = _NEIGHBOURS + 1  # the variable itself comes after its neighbours
_UNLIKE = 0.1  # a lower cosine makes no neighbour
_PIECES = 6
_PIECE_ENTRIES = 1 << 19  # of H, for each thread that is worth waking
_PATIENCE = 1 << 22  # polls, after which a thread that gets no piece leaves
_WAITING, _UNFINISHED, _EVERYWHERE, _IS_OVER = range(0, 256, 64)  # the counters' bytes, a cache line apart
_RIDGE = 3e-3  # duplicate columns would leave nothing to divide by


class RoughGram:
    def __init__(self) -> None:
        self._record, self._size, self._arrays = np.zeros(1, ROUGH), 0, dict[str, np.ndarray]()
        self._counters = np.zeros(32, np.int64)
        self._record["counters"] = address(self._counters)

    def follow(self, gram: Floats) -> int:
        """Take in the rows that H has gained. Returns the address for the state's `rough`."""
        size, stride = len(gram), gram.strides[0] // 8
        if size > len(self._arrays.get("roots", ())):
            self._make_room(stride)  # H has room for as many
        _round_rows(address(self._record), address(gram), stride, self._size, size)
        self._size = size
        return address(self._record)

    def share(self, descend: Callable[[], None], state: Array, parallel: Parallel) -> None:
        """Call `descend`, while any idle threads help with its products."""

        def lead() -> None:
            try:
                descend()
            finally:
                self._counters[_IS_OVER // 8] = 1

        self._counters[_IS_OVER // 8], helpers = 0, min(self._size**2 // 2 // _PIECE_ENTRIES, _PIECES - 1)
        parallel(operator.call, [lead, *[partial(_assist, address(state))] * helpers])

    def _make_room(self, capacity: int) -> None:
        old, known = self._arrays, self._size
        self._arrays = {
            "triangle": np.empty(capacity * (capacity + 1) // 2, np.float32),
            "roots": np.empty(capacity),
            "neighbours": np.empty((capacity, _ROW), np.int64),
            "weights": np.empty((capacity, _ROW)),
            "members": np.empty(capacity, np.int64),
            "shifts": np.empty(capacity),
            "room": np.empty((_PIECES // 2 + 1) * capacity + _ROW * _ROW),
        }
        for name, array in self._arrays.items():
            used = known * (known + 1) // 2 if name == "triangle" else known
            array[:used], self._record[name] = old.get(name, array)[:used], address(array)
        self._record["routine"] = _routine.__wrapper_address__()


@kernel
def _round_rows(location: int, gram: int, stride: int, known: int, size: int) -> None:
    r = rough_at(location)
    roots, scales, cosines = floats(r.roots, 0), floats(r.room, 0), floats(r.room, size)
    for j in range(size):
        roots[j] = math.sqrt(max(floats(gram, j * stride)[j], 1e-300))
        scales[j] = 1.0 / roots[j]
    for j in range(known, size):
        exact, row = floats(gram, j * stride), singles(r.triangle, j * (j + 1) // 2)
        for i in range(j):
            row[i] = exact[i] * scales[i] * scales[j]
        row[j], integers(r.members, 0)[j], floats(r.shifts, 0)[j] = 1.0, -1, 0.0
        neighbours, weakest, least = integers(r.neighbours, j * _ROW), 0, _UNLIKE
        for k in range(_ROW):
            neighbours[k], cosines[k] = j, _UNLIKE
        for i in range(j):
            if abs(row[i]) > least:
                neighbours[weakest], cosines[weakest] = i, abs(row[i])
                for k in range(_NEIGHBOURS):
                    weakest = k if cosines[k] < cosines[weakest] else weakest
                least = cosines[weakest]


@helper
def _regress(r: Any, own: int, members: int, shifts: Any, system: Any) -> None:
    """One row of the factor: the last column of the inverse of H on the neighbours, over its root."""
    neighbours, weights = integers(r.neighbours, own * _ROW), floats(r.weights, own * _ROW)
    for a in range(_ROW):
        for b in range(a):
            high, low = max(neighbours[a], neighbours[b]), min(neighbours[a], neighbours[b])
            is_used = members >> a & members >> b & 1
            system[a * _ROW + b] = singles(r.triangle, high * (high + 1) // 2)[low] if is_used else 0.0
        system[a * _ROW + a] = 1.0 + _RIDGE + max(shifts[neighbours[a]], 0.0)
        for b in range(a + 1):
            rest = system[a * _ROW + b]
            for k in range(b):
                rest -= system[a * _ROW + k] * system[b * _ROW + k]
            system[a * _ROW + b] = rest / system[b * _ROW + b] if b < a else math.sqrt(max(rest, _RIDGE))
    for a in range(_ROW - 1, -1, -1):
        rest = 1.0 if a == _NEIGHBOURS else 0.0
        for b in range(a + 1, _ROW):
            rest -= system[b * _ROW + a] * weights[b]
        weights[a] = rest / system[a * _ROW + a]


@helper
def _prepare(s: Any, r: Any) -> None:
    """Renew the rows of the factor whose neighbours have come or gone, or whose penalty bends otherwise."""
    slots, shifts = integers(s.slots, 0), floats(r.room, 0)
    for j in range(s.size):
        shifts[j] = -1.0  # outside the support
    for i in range(s.rank):
        shifts[slots[i]] = max(floats(s.diagonal, 0)[i], 0.0) / floats(r.roots, 0)[slots[i]] ** 2
    for i in range(s.rank):
        own, members = slots[i], 1 << _NEIGHBOURS
        neighbours, old = integers(r.neighbours, own * _ROW), floats(r.shifts, 0)[own]
        for k in range(_NEIGHBOURS):
            members |= (neighbours[k] != own and shifts[neighbours[k]] >= 0.0) << k
        if members != integers(r.members, 0)[own] or abs(shifts[own] - old) > 0.02 + 0.2 * old:
            integers(r.members, 0)[own], floats(r.shifts, 0)[own] = members, shifts[own]
            _regress(r, own, members, shifts, floats(r.room, s.size))


@helper
def _precondition(s: Any, r: Any) -> None:
    slots, roots, given, sums = (
        integers(s.slots, 0),
        floats(r.roots, 0),
        floats(r.room, 0),
        floats(r.room, s.size),
    )
    for j in range(2 * s.size):
        given[j] = 0.0
    for i in range(s.rank):
        given[slots[i]] = vector(s, REMAINDER, 0)[i] / roots[slots[i]]
    for i in range(s.rank):
        neighbours, weights = integers(r.neighbours, slots[i] * _ROW), floats(r.weights, slots[i] * _ROW)
        total = 0.0
        for k in range(_ROW):
            total += weights[k] * given[neighbours[k]]
        for k in range(_ROW):
            sums[neighbours[k]] += weights[k] * total
    for i in range(s.rank):
        vector(s, SOLVED, 0)[i] = sums[slots[i]] / roots[slots[i]]


@helper
def _multiply_piece(s: Any, r: Any, piece: int) -> None:
    size, given, sums = s.size, singles(r.room, 0), singles(r.room, (piece + 1) * s.size)
    every_row = integers(r.counters + _EVERYWHERE, 0)[0] != 0 or s.blocks < size
    for j in range(size):
        sums[j] = 0.0
    for own in range(int(size * math.sqrt(piece / _PIECES)), int(size * math.sqrt((piece + 1) / _PIECES))):
        row, weight, total = singles(r.triangle, own * (own + 1) // 2), given[own], np.float32(0.0)
        for j in range(own if every_row or floats(s.bar, 0)[own] > 0.0 else 0):
            total += row[j] * given[j]
            sums[j] += weight * row[j]
        sums[own] += total + weight


@helper
def _take_piece(s: Any, r: Any) -> bool:
    """Returns whether it got one."""
    waiting = fetch_and_add(r.counters + _WAITING, 0)
    if waiting == 0 or not compare_and_swap(r.counters + _WAITING, waiting, waiting - 1):
        return False
    _multiply_piece(s, r, waiting - 1)
    fetch_and_add(r.counters + _UNFINISHED, -1)
    return True


@helper
def _multiply(s: Any, r: Any, which: int, everywhere: bool) -> float:
    """image = H times that vector, on the slots or `everywhere`. Returns the scaled curvature along it."""
    size, rank, slots, largest = s.size, s.rank, integers(s.slots, 0), 1e-300
    exact, image, roots, given = (
        vector(s, which, 0),
        vector(s, IMAGE, 0),
        floats(r.roots, 0),
        singles(r.room, 0),
    )
    for j in range(size):
        given[j] = 0.0
    for i in range(rank):
        largest = max(largest, abs(exact[i] * roots[slots[i]]))
    for i in range(rank):
        given[slots[i]] = exact[i] * roots[slots[i]] / largest
    integers(r.counters + _EVERYWHERE, 0)[0] = everywhere
    fetch_and_add(r.counters + _UNFINISHED, _PIECES)
    fetch_and_add(r.counters + _WAITING, _PIECES)
    while fetch_and_add(r.counters + _UNFINISHED, 0):
        _take_piece(s, r)
    curved = square = 0.0
    for j in range(size):
        total = 0.0
        for piece in range(_PIECES):
            total += given[(piece + 1) * size + j]
        image[j] = total * roots[j] * largest
        curved, square = curved + total * given[j], square + given[j] * given[j]
    s.work += rank * size // 4
    return curved / square


@callback(ROUGH_ROUTINE)
def _routine(location: int, which: int) -> float:
    """`which` is PREPARE, ASSIST, REMAINDER to precondition that, or the vector to multiply.

    It is a callback so that small problems never compile it.
    """
    s = state_at(location)
    r = rough_at(s.rough)
    if which == PREPARE:
        _prepare(s, r)
    elif which == ASSIST:
        polls = 0
        while polls < _PATIENCE and not fetch_and_add(r.counters + _IS_OVER, 0):
            polls = 0 if _take_piece(s, r) else polls + 1
    elif which == REMAINDER:
        _precondition(s, r)
    else:
        return _multiply(s, r, which, which != CONJUGATE)
    return 0.0


@kernel
def _assist(location: int) -> None:
    s = state_at(location)
    s.location = location
    roughly(s, ASSIST)
