"""SciPy's sparse layouts other than CSR and CSC, streamed without a copy of the whole."""

from collections.abc import Iterator
from itertools import islice, pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.matrices.dtypes import working_dtype
from bpiree_dist.data.source import Piece, Source, bands
from bpiree_dist.model.arrays import Array

_ENTRY_BYTES = 32  # while a piece changes its layout
_OBJECT_BYTES = 160  # of an entry that passes through Python's lists


class LayoutSource(Source):
    """A checked matrix in the layout COO, BSR, LIL, DOK or DIA."""

    sparse = True

    def __init__(self, values: Any, name: str) -> None:
        self.values = values
        self.name = name
        self.shape = values.shape
        self.dtype = working_dtype(values.dtype, name)
        self.stored_entries = int(values.nnz)

    def pieces(self, max_bytes: int) -> Iterator[Piece]:
        cut = {"coo": _of_coo, "bsr": _of_bsr, "lil": _of_lil, "dok": _of_dok, "dia": _of_dia}
        for row, column, part in cut[self.values.format](self.values, max_bytes):
            # Repeats add up first, in the matrix's own type, so that True and True make True.
            part = sp.csc_array(part)
            part.sum_duplicates()
            yield Piece(row, column, part.astype(self.dtype, copy=False))


def _of_coo(values: Any, max_bytes: int) -> Iterator[Piece]:
    """Runs of entries. Booleans go by bands of columns, since their repeats must meet in one piece."""
    runs = list(bands(values.nnz, _ENTRY_BYTES, max_bytes))
    if values.dtype != bool:
        yield from (_entries(values, run) for run in runs)
        return
    counts = np.zeros(values.shape[1] + 1, np.int64)
    for run in runs:
        counts[1:] += np.bincount(values.col[run], minlength=values.shape[1])
    for start, stop in _even_bands(counts.cumsum(), _ENTRY_BYTES, max_bytes) if runs else ():
        inside = (
            run.start + np.flatnonzero((values.col[run] >= start) & (values.col[run] < stop)) for run in runs
        )
        yield _entries(values, np.concatenate(list(inside)))


def _entries(values: Any, chosen: slice | Array) -> Piece:
    places = values.row[chosen], values.col[chosen]
    return Piece(0, 0, sp.coo_array((values.data[chosen], places), shape=values.shape))


def _of_bsr(values: Any, max_bytes: int) -> Iterator[Piece]:
    height, width = values.blocksize
    for start, stop in _even_bands(values.indptr, height * width * _ENTRY_BYTES, max_bytes):
        pointers = values.indptr[start : stop + 1]
        held = slice(pointers[0], pointers[-1])
        arrays = values.data[held], values.indices[held], pointers - pointers[0]
        yield Piece(start * height, 0, sp.bsr_array(arrays, shape=((stop - start) * height, values.shape[1])))


def _of_lil(values: Any, max_bytes: int) -> Iterator[Piece]:
    for start, stop in _even_bands(np.cumsum([0, *map(len, values.rows)]), _OBJECT_BYTES, max_bytes):
        yield Piece(start, 0, values[start:stop])


def _of_dok(values: Any, max_bytes: int) -> Iterator[Piece]:
    items = iter(values.items())
    while run := list(islice(items, max(max_bytes // _OBJECT_BYTES, 1))):
        places, data = zip(*run, strict=True)
        yield Piece(0, 0, sp.coo_array((np.array(data), tuple(np.transpose(places))), shape=values.shape))


def _of_dia(values: Any, max_bytes: int) -> Iterator[Piece]:
    n, q = values.shape
    for band in bands(min(q, values.data.shape[1]), len(values.offsets) * _ENTRY_BYTES, max_bytes):
        diagonals = values.data[:, band], values.offsets - band.start
        yield Piece(0, band.start, sp.dia_array(diagonals, shape=(n, band.stop - band.start)))


def _even_bands(pointers: Array, item_bytes: int, max_bytes: int) -> Iterator[tuple[int, int]]:
    """Runs of lines with about `max_bytes` each. Line i holds the items pointers[i]:pointers[i + 1]."""
    starts = np.unique(pointers[:-1] // max(max_bytes // item_bytes, 1), return_index=True)[1]
    return pairwise([*starts.tolist(), len(pointers) - 1])
