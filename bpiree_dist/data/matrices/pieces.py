"""How arrays are cut into pieces, and lent."""

import numpy as np

from bpiree_dist.model.arrays import Array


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
