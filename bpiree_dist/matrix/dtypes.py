"""Which shapes and number types a matrix may have."""

from collections.abc import Sequence

import numpy as np

from bpiree_dist.errors import InputError

WORKING_DTYPES = frozenset(map(np.dtype, ("i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8")))
"""The types that the kernels take as they are."""


def check_shape(shape: Sequence[int], name: str) -> None:
    if len(shape) != 2:
        advice = "; for a single column, use reshape(-1, 1)" if len(shape) == 1 else ""
        raise InputError(f"{name} must be 2-D, rows by columns, but its shape is {tuple(shape)}{advice}")
    if not (shape[0] and shape[1]):
        raise InputError(f"{name} is empty: its shape is {tuple(shape)}")
