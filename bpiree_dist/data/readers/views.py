"""Sources that show another source transposed, or without some of its columns."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.cells import SEARCHED_ARRAY_COLUMNS, ArrayCells
from bpiree_dist.data.readers.columns import locate
from bpiree_dist.data.readers.options import ReadOptions
from bpiree_dist.data.source import Piece, Source, Targets
from bpiree_dist.model.arrays import Array, Indices


class _View(Source):
    def __init__(self, inner: Source) -> None:
        self.inner = inner
        self.name, self.notes, self.dtype = inner.name, inner.notes, inner.dtype
        self.sparse, self.stored_entries = inner.sparse, inner.stored_entries


class Transposed(_View):
    def __init__(self, inner: Source) -> None:
        super().__init__(inner)
        self.shape = inner.shape[1], inner.shape[0]
        self.row_names, self.column_names = inner.column_names, inner.row_names
        self.has_default_index, self.has_default_columns = inner.has_default_columns, inner.has_default_index
        if inner.order != "any":
            self.order = "columns" if inner.order == "rows" else "rows"

    def pieces(self, max_bytes: int) -> Iterator[Piece]:
        for row, column, values in self.inner.pieces(max_bytes):
            yield Piece(column, row, values.T)


class Selected(_View):
    """Some columns of a source, given in ascending order."""

    def __init__(self, inner: Source, kept: Indices) -> None:
        super().__init__(inner)
        self.kept, self.shape, self.order = kept, (inner.shape[0], len(kept)), inner.order
        self.row_names, self.targets = inner.row_names, inner.targets
        self.has_default_index, self.is_packed = inner.has_default_index, inner.is_packed
        self.alleles = None if inner.alleles is None else inner.alleles[kept]
        if inner.column_names is not None:
            self.column_names = [inner.column_names[index] for index in kept]

    def favour_columns(self, max_bytes: int) -> None:
        self.inner.favour_columns(max_bytes // 2)
        self.order = self.inner.order

    def reopen_gaps(self) -> str | None:
        return self.inner.reopen_gaps()

    def pieces(self, max_bytes: int) -> Iterator[Piece]:
        for row, column, values in self.inner.pieces(max_bytes // 2):
            start, stop = np.searchsorted(self.kept, [column, column + values.shape[1]])
            if start < stop:
                whole = sp.csc_array(values) if self.sparse else values
                yield Piece(row, int(start), whole[:, self.kept[start:stop] - column])


def oriented(source: Source, options: ReadOptions) -> Source:
    return Transposed(source) if options.transpose else source


def without_columns(source: Source, target: tuple[str | int, ...], ignore: tuple[str | int, ...]) -> Source:
    """Take the response columns out of a numeric source, and drop the ignored ones."""
    if not target and not ignore:
        return source
    names, width = source.column_names, source.shape[1]
    chosen = locate(source.name, "target", target, names, width)
    ignored = locate(source.name, "ignore", ignore, names, width)
    rest = Selected(source, np.setdiff1d(np.arange(width), chosen + ignored))
    if chosen:
        ascending, places = np.unique(chosen, return_inverse=True)
        values = Selected(source, ascending).to_array()[:, places]
        rest.targets = Targets(values, None if names is None else [names[index] for index in chosen])
    rest.cells = ArrayCells(partial(_leading_columns, source), width, chosen or rest.kept)
    return rest


def _leading_columns(source: Source) -> Array:
    return Selected(source, np.arange(min(source.shape[1], SEARCHED_ARRAY_COLUMNS))).to_array()


def arranged(source: Source, options: ReadOptions) -> Source:
    """Apply `transpose`, and then `target` and `ignore` to the columns that result."""
    return without_columns(oriented(source, options), options.target, options.ignore)


class OnlyTargets(Source):
    """Responses with no feature beside them, which is how text labels are read."""

    def __init__(self, name: str, targets: Targets, is_vector: bool) -> None:
        self.name, self.targets, self.is_vector = name, targets, is_vector
        self.shape, self.dtype = (len(targets.values), 0), np.dtype(np.float64)

    def pieces(self, max_bytes: int) -> Iterator[Piece]:
        return iter(())
