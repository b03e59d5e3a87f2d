"""Some columns of A, read a piece at a time, and centred and scaled on the fly."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bpiree_dist.data.matrices.blocks import Block, DenseBlock, SparseBlock
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.runtime.base import Workspace


class Piece(NamedTuple):
    """Columns that are read together. They lie in one of the matrix's own chunks."""

    rows: slice
    """Their place in their `Columns`, and so their rows of its X."""
    chunk: int
    columns: slice | Indices
    """A run of neighbours counted within the chunk, or else columns of A."""
    factor: Floats | None
    """Their penalty factors, as a column."""
    centre: Floats | None = None
    stretch: Floats | None = None
    """1/scale, and 0 for a column that stays out of the fit. None where all are 1."""

    def correlate(self, values: Block, vectors: Floats) -> Floats:
        """Aᵀ·vectors, from (tasks, n) to (columns, tasks)."""
        out = values.correlate(vectors)
        if self.centre is not None:
            out -= np.outer(vectors.sum(axis=1), self.centre)
        if self.stretch is not None:
            out *= self.stretch
        return np.ascontiguousarray(out.T)

    def combine(self, values: Block, x: Floats) -> Floats:
        """A·x, from (columns, tasks) to (tasks, n)."""
        coefficients = x.T if self.stretch is None else x.T * self.stretch
        out = values.combine(coefficients)
        if self.centre is not None:
            out -= (coefficients @ self.centre)[:, None]
        return out

    def dense(self, values: Block) -> Floats:
        out = values.dense() if self.centre is None else values.dense() - self.centre
        return out if self.stretch is None else out * self.stretch


def _span(chunk: Block, columns: slice) -> Block:
    """A run of a chunk's columns; of a dense chunk, a view."""
    if columns.stop - columns.start == chunk.shape[1]:
        return chunk
    if not isinstance(chunk, DenseBlock | SparseBlock):
        return chunk.take(np.arange(columns.start, columns.stop))
    return (SparseBlock if type(chunk) is SparseBlock else DenseBlock)(chunk.values[:, columns])


@dataclass(frozen=True)
class Columns:
    """All that a worker needs in order to read a block, or a part of one."""

    pieces: tuple[Piece, ...]

    @classmethod
    def plan(cls, columns: Indices, edges: Indices, widest: int, factor: Floats | None) -> Columns:
        """Cut ascending columns at the chunks' edges, and into runs of at most `widest`."""
        chunks = np.searchsorted(edges, columns, side="right") - 1
        cuts = [0, *(np.flatnonzero(np.diff(chunks)) + 1).tolist(), len(columns)]
        pieces = []
        for low, high in pairwise(cuts):
            for start in range(low, high, widest):
                rows, chunk = slice(start, min(start + widest, high)), int(chunks[low])
                held = columns[rows]
                run = slice(int(held[0] - edges[chunk]), int(held[-1] - edges[chunk]) + 1)
                chosen = run if run.stop - run.start == len(held) else held
                pieces.append(Piece(rows, chunk, chosen, None if factor is None else factor[held, None]))
        return cls(tuple(pieces))

    @property
    def width(self) -> int:
        return self.pieces[-1].rows.stop

    def framed(self, centre: Floats, stretch: Floats) -> Columns:
        """These columns taken as (a − centre)·stretch."""
        pieces = tuple(
            piece._replace(
                centre=centre[piece.rows] if centre[piece.rows].any() else None,
                stretch=stretch[piece.rows] if (stretch[piece.rows] != 1).any() else None,
            )
            for piece in self.pieces
        )
        return replace(self, pieces=pieces)


class Reader:
    """One job's access to its columns. It counts the bytes, and reads one chunk ahead."""

    def __init__(self, workspace: Workspace, columns: Columns) -> None:
        self._workspace, self._matrix = workspace, workspace.problem.matrix
        self._pieces, self.bytes_read = columns.pieces, 0

    def __iter__(self) -> Iterator[tuple[Piece, Block]]:
        """One pass. Each piece's values may be used only until the next is asked for."""
        for number, piece in enumerate(self._pieces, 1):
            self._workspace.stop_if_closed()
            if number < len(self._pieces) and self._pieces[number].chunk != piece.chunk:
                self._matrix.prefetch(self._pieces[number].chunk)
            if isinstance(piece.columns, slice):
                with self._matrix.block(piece.chunk) as chunk:
                    values = _span(chunk, piece.columns)
                    self.bytes_read += values.nbytes
                    yield piece, values
            else:
                values = self._matrix.columns(piece.columns)
                self.bytes_read += values.nbytes
                yield piece, values
