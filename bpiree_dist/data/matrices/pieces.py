"""How arrays are cut into pieces, and those handed to kernels or to BLAS."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from bpiree_dist.model.arrays import Array, Floats


def read_only(values: Array) -> Array:
    """A contiguous view that cannot be written. Kernels then compile once, for arrays and mapped files."""
    view = np.ascontiguousarray(values).view()
    view.setflags(write=False)
    return view


def cut(stop: int, most: int, start: int = 0) -> list[slice]:
    """start:stop in the fewest slices of like length, none longer than `most` (or than 1)."""
    length = stop - start
    count = -(-length // max(most, 1))
    return [slice(start + length * i // count, start + length * (i + 1) // count) for i in range(count)]


def in_turn(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """A `Parallel` of one thread."""
    return [function(item) for item in items]


def small_power_sums(values: Array, centre: Floats, vectors: Floats, highest: int) -> Floats:
    """As `Block.power_sums`, for a piece that may be copied."""
    offsets = values - centre
    powers = offsets * offsets
    sums = [vectors @ offsets, vectors @ powers]
    if highest == 3:
        powers *= np.abs(offsets, out=offsets)
        sums.append(vectors @ powers)
    return np.array(sums)
