"""Integer keys that rank columns, and ways to pick the largest."""

from typing import Any

import numpy as np

from bpiree_dist.model.arrays import Indices
from bpiree_dist.model.compiler import helper

INDEX_BITS = 31
LAST_INDEX = (1 << INDEX_BITS) - 1
SCORE_BITS = 25
TIERS = 127


@helper
def rank_key(tier: int, score: float, index: int) -> int:
    """Orders by tier, then by score, then by lowest index. Always above zero.

    The score is rounded to five digits. Duplicate columns then tie although their gradients differ in
    the last bit, so the order does not depend on how BLAS met them.
    """
    bits: Any = (np.float64(score).view(np.int64) >> 34) - ((1023 - 64) << 18)
    bits = 1 if bits < 1 else bits if bits < 1 << SCORE_BITS else (1 << SCORE_BITS) - 1
    return (((tier << SCORE_BITS) | bits) << INDEX_BITS) | (LAST_INDEX - index)


@helper
def replace_least(heap: Indices, size: int, key: int) -> None:
    """In a heap that has its least key at the root."""
    parent = 0
    while 2 * parent + 1 < size:
        child = 2 * parent + 1
        child += child + 1 < size and heap[child + 1] < heap[child]
        if heap[child] >= key:
            break
        heap[parent] = heap[child]
        parent = child
    heap[parent] = key


@helper
def keep_largest(keys: Indices, count: int, wanted: int) -> None:
    """Move the `wanted` largest of these keys of tier 0 to the front, in the order that they had.

    Counting needs no branches, so bisecting on counts is far faster than sorting.
    """
    low, high, cut, above = 0, 1 << (INDEX_BITS + SCORE_BITS), 0, count
    while above != wanted and high - low > 1:
        cut, above = (low + high) >> 1, 0
        for i in range(count):
            above += keys[i] > cut
        low, high = (cut, high) if above > wanted else (low, cut)
    kept = 0
    for i in range(count):
        keys[kept] = keys[i]
        kept += keys[i] > cut


@helper
def sort_descending(keys: Indices, count: int) -> None:
    """Shell's sort, which compiles in a fraction of the time that NumPy's does."""
    gap = count
    while gap > 1:
        gap = gap // 3 + 1
        for i in range(gap, count):
            key, j = keys[i], i
            while j >= gap and keys[j - gap] < key:
                keys[j] = keys[j - gap]
                j -= gap
            keys[j] = key
