"""Check the structure of a sparse matrix. SciPy does not, and its compiled loops crash on a bad one."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array

_ITEMS_AT_ONCE = 1 << 14


def check_sparse(values: Any, name: str) -> None:
    """Call before any conversion, slice or product. Arrays may have changed since the matrix was built."""
    shape = values.shape
    if values.format in ("csr", "csc", "bsr"):
        _check_compressed(values, name)
    elif values.format == "coo":
        places = values.coords if hasattr(values, "coords") else (values.row, values.col)
        for indices, length in zip(places, shape, strict=True):
            if indices.ndim != 1 or indices.shape != values.data.shape:
                raise _damaged(name, "its indices and its values differ in number")
            check_indices(indices, length, shape, name)
    elif values.format == "lil":
        lengths = list(map(len, values.rows))
        if len(lengths) != shape[0] or lengths != list(map(len, values.data)):
            raise _damaged(name, "its indices and its values differ in number")
        for columns in _runs(chain.from_iterable(values.rows)):
            check_indices(columns, shape[1], shape, name)
    elif values.format == "dok":
        for keys in _runs(iter(values.keys())):
            for indices, length in zip(keys.reshape(-1, len(shape)).T, shape, strict=True):
                check_indices(indices, length, shape, name)
    elif values.format == "dia":
        try:
            sp.dia_array((values.data, values.offsets), shape=shape)  # the one constructor that checks all
        except ValueError as error:
            raise _damaged(name, str(error)) from None


def _runs(items: Iterator[Any]) -> Iterator[Array]:
    while run := list(islice(items, _ITEMS_AT_ONCE)):
        yield np.array(run)


def _check_compressed(values: Any, name: str) -> None:
    block = values.data.shape[1:]
    if len(block) != (2 if values.format == "bsr" else 0) or values.indices.ndim != 1:
        raise _damaged(name, "its indices or its values have the wrong number of dimensions")
    n, q = (1, *values.shape)[-2:]
    height, width = block or (1, 1)
    if not (height and width) or n % height or q % width:
        raise _damaged(name, f"its blocks of {height} × {width} do not fill its shape, {values.shape}")
    lines, line_length = (q, n) if values.format == "csc" else (n // height, q // width)
    check_pointers(values.indptr, lines, min(len(values.data), len(values.indices)), values.shape, name)
    check_indices(values.indices[: int(values.indptr[-1])], line_length, values.shape, name)


def check_pointers(pointers: Any, lines: int, entries: int, shape: tuple[int, ...], name: str) -> None:
    """Of a matrix with so many compressed rows or columns. Pointers on disk are read if their number fits."""
    if pointers.shape != (lines + 1,):
        raise _damaged(name, f"its index pointers do not fit its shape, {shape}")
    starts = pointers[...]
    if not _are_whole(starts) or starts[0] or starts[-1] > entries or (starts[1:] < starts[:-1]).any():
        raise _damaged(name, f"its index pointers do not fit its {entries:,} values")


def check_indices(indices: Array, length: int, shape: tuple[int, ...], name: str) -> None:
    """`length` is that of the side along which they count."""
    if not indices.size:
        return
    if not _are_whole(indices):
        raise _damaged(name, "an index is not a whole number")
    lowest = indices.min()
    highest = indices.max()
    if lowest < 0 or highest >= length:
        advice = ". Indices count from 0; these may count from 1" * bool(lowest > 0 and highest == length)
        raise _damaged(name, f"an index lies outside its shape, {shape}{advice}")


def _are_whole(numbers: Array) -> bool:
    """R and MATLAB often write indices as floats."""
    kind = numbers.dtype.kind
    return kind in "iu" or (kind == "f" and bool((numbers == np.floor(numbers)).all()))


def _damaged(name: str, fault: str) -> InputError:
    return InputError(f"{name} is damaged: {fault}")
