"""Products with the rounded triangle of a large H, shared among threads. `r` is the `ROUGH` record.

A product is asked for from inside a kernel and takes about a millisecond, so idle threads wait for its pieces
in a loop of their own. The pieces are the same whoever takes them.
"""

import math
from typing import Any

import numpy as np

from bpiree_dist.methods.working_set.quadratic.state import (
    IMAGE,
    vector,
)
from bpiree_dist.model.compiler import helper
from bpiree_dist.model.pointers import compare_and_swap, fetch_and_add, floats, integers, singles

PIECES = 6
_PATIENCE = 1 << 22  # polls, after which a thread that gets no piece leaves
_WAITING, _UNFINISHED, _EVERYWHERE, IS_OVER = range(0, 256, 64)  # the counters' bytes, a cache line apart


@helper
def _multiply_piece(s: Any, r: Any, piece: int) -> None:
    size, given, sums = s.size, singles(r.room, 0), singles(r.room, (piece + 1) * s.size)
    every_row = integers(r.counters + _EVERYWHERE, 0)[0] != 0 or s.blocks < size
    for j in range(size):
        sums[j] = 0.0
    for own in range(int(size * math.sqrt(piece / PIECES)), int(size * math.sqrt((piece + 1) / PIECES))):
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
def multiply(s: Any, r: Any, which: int, everywhere: bool) -> float:
    """image = H times that vector, on the slots or `everywhere`. Returns the scaled curvature along it."""
    size, rank, slots, largest = s.size, s.rank, integers(s.slots, 0), 1e-300
    exact, image = vector(s, which, 0), vector(s, IMAGE, 0)
    roots, given = floats(r.roots, 0), singles(r.room, 0)
    for j in range(size):
        given[j] = 0.0
    for i in range(rank):
        largest = max(largest, abs(exact[i] * roots[slots[i]]))
    for i in range(rank):
        given[slots[i]] = exact[i] * roots[slots[i]] / largest
    integers(r.counters + _EVERYWHERE, 0)[0] = everywhere
    fetch_and_add(r.counters + _UNFINISHED, PIECES)
    fetch_and_add(r.counters + _WAITING, PIECES)
    while fetch_and_add(r.counters + _UNFINISHED, 0):
        _take_piece(s, r)
    curved = square = 0.0
    for j in range(size):
        total = 0.0
        for piece in range(PIECES):
            total += given[(piece + 1) * size + j]
        image[j] = total * roots[j] * largest
        curved, square = curved + total * given[j], square + given[j] * given[j]
    s.work += rank * size // 4
    return curved / square


@helper
def assist(s: Any, r: Any) -> None:
    polls = 0
    while polls < _PATIENCE and not fetch_and_add(r.counters + IS_OVER, 0):
        polls = 0 if _take_piece(s, r) else polls + 1
