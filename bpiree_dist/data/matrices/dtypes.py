"""Which shapes and number types a matrix may have."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bpiree_dist.errors import InputError

WORKING_DTYPES = frozenset(map(np.dtype, ("i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8")))
"""The types that the kernels take as they are."""


def working_dtype(dtype: Any, name: str) -> np.dtype:
    """The smallest working type for values of this one."""
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return np.dtype(np.uint8)
    if dtype.kind in "iu":
        return dtype.newbyteorder("=")
    if dtype.kind == "f":
        return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    is_complex = dtype.kind == "c" or dtype.names == ("real", "imag")
    kinds = {"O": "text or other objects", "V": "records", "M": "dates", "m": "durations"}
    held = "complex values" if is_complex else kinds.get(dtype.kind, "text")
    raise InputError(f"{name} holds {held} ({dtype}), where real numbers are needed")


def check_shape(shape: Sequence[int], name: str) -> None:
    if len(shape) != 2:
        advice = "; for a single column, use reshape(-1, 1)" if len(shape) == 1 else ""
        raise InputError(f"{name} must be 2-D, rows by columns, but its shape is {tuple(shape)}{advice}")
    if not (shape[0] and shape[1]):
        raise InputError(f"{name} is empty: its shape is {tuple(shape)}")
