"""How arrays are cut into pieces, and those handed to kernels or to BLAS."""

import numpy as np

from bpiree_dist.model.arrays import Array, Floats

FEW = 12
"""So many vectors go through loops that read each value once. More go to BLAS."""


def read_only(values: Array) -> Array:
    """A contiguous view that cannot be written."""
    view = np.ascontiguousarray(values).view()
    view.setflags(write=False)
    return view


def cut(stop: int, most: int, start: int = 0) -> list[slice]:
    """start:stop in the fewest slices of like length, none longer than `most` (or than 1)."""
    length = stop - start
    count = -(-length // max(most, 1))
    return [slice(start + length * i // count, start + length * (i + 1) // count) for i in range(count)]


def small_power_sums(values: Array, centre: Floats, vectors: Floats, highest: int) -> Floats:
    """As `Block.power_sums`, for a piece that may be copied."""
    offsets = values - centre
    powers = offsets * offsets
    sums = [vectors @ offsets, vectors @ powers]
    if highest == 3:
        powers *= np.abs(offsets, out=offsets)
        sums.append(vectors @ powers)
    return np.array(sums)
