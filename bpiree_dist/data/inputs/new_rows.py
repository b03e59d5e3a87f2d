"""A for `predict`: some of its columns, with their gaps left open for the fit to fill."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from bpiree_dist.data.inputs.features import in_place
from bpiree_dist.data.inputs.request import Data, as_data, is_plain
from bpiree_dist.data.limits import opening_within
from bpiree_dist.data.matrices.adapters import as_matrix
from bpiree_dist.data.matrices.sparse_copies import must_stream
from bpiree_dist.data.source import PIECE_BYTES, Piece, Source
from bpiree_dist.model.arrays import Indices
from bpiree_dist.model.matrix import Matrix


def open_new_rows(A: Any, memory: int, may_have_gaps: bool) -> Matrix | Source:
    """A file that cannot be read in place is streamed, since one pass over it is enough."""
    if is_plain(A) and not must_stream(A, memory) and not (may_have_gaps and np.ma.isMaskedArray(A)):
        return as_matrix(A, "A").for_run(memory // 8)
    data = as_data(A)
    with opening_within(memory):
        matrix = data._matrix if data._matrix is not None and data._impute is None else in_place(data)
    return data._source if matrix is None else matrix.for_run(memory // 8)


def asks_to_impute(A: Any) -> bool:
    return isinstance(A, Data) and A._impute is not None


def column_groups(matrix: Matrix, columns: Indices, max_bytes: int) -> Iterator[slice]:
    """Cut a list of columns into runs that take about this much memory."""
    runs = matrix.column_memory(columns).cumsum() // max_bytes
    starts = (runs[1:] > runs[:-1]).nonzero()[0] + 1
    edges = [0, *starts.tolist(), len(columns)] if len(columns) else []
    return (slice(start, stop) for start, stop in pairwise(edges))


def column_pieces(
    table: Matrix | Source, columns: Indices, max_bytes: int, reopen_gaps: bool
) -> Iterator[Piece]:
    """Pieces that add up to these ascending columns. A piece's `column` is a position among them."""
    if isinstance(table, Matrix):
        for group in column_groups(table, columns, max_bytes):
            block = table.columns(columns[group])
            yield Piece(
                0, group.start, (table.with_gaps(block, columns[group]) if reopen_gaps else block).values
            )
    elif len(columns):
        from bpiree_dist.data.readers.views import Selected

        yield from Selected(table, columns).pieces(min(max_bytes, PIECE_BYTES))
