"""Where a working set's columns come from: memory if they fit the budget, and otherwise A, at each use."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.block import Block, Parallel
from bpiree_dist.model.matrix import Matrix

_PIECE_BYTES = 32 << 20  # more is read no faster
_LEAST_BAND = 4096  # bytes of each column


class Shelf:
    """Ascending columns of A, in their stored dtype."""

    def __init__(self, matrix: Matrix, columns: Indices, room: int, parallel: Parallel) -> None:
        self._matrix, self._room, self._parallel = matrix, room, parallel
        self.bytes_read = self.nbytes = 0
        self.columns: Indices | None = None
        """Those that `block` holds, unless it is all of A."""
        self.block = matrix.resident()
        if self.block is None and matrix.column_bytes(columns).sum() <= room:
            self.columns, self.block = columns, self._gather(columns)
            self.nbytes = self.block.nbytes

    @classmethod
    def of(cls, block: Block) -> "Shelf":
        shelf = object.__new__(cls)
        shelf.block, shelf.columns, shelf.bytes_read = block, None, 0
        return shelf

    def places(self, columns: Indices) -> Indices:
        return columns if self.columns is None else self.columns.searchsorted(columns)

    def pieces(self, places: Indices) -> Iterator[tuple[slice, Block, Indices]]:
        """Runs of these places, each with a block and their positions in it."""
        if self.block is not None:
            yield slice(None), self.block, places
            return
        matrix = self._matrix
        if matrix.location and np.array_equal(places, np.arange(matrix.shape[1])):  # which needs no copies
            for index, (start, stop) in enumerate(pairwise(matrix.edges.tolist())):
                with matrix.block(index) as block:
                    self.bytes_read += block.nbytes
                    yield slice(start, stop), block, np.arange(stop - start)
            return
        for part in self._runs(places, min(self._room // 3, _PIECE_BYTES)):
            yield part, *self.lend(places[part])

    def _runs(self, places: Indices, most_bytes: int) -> list[slice]:
        used = np.cumsum(self._matrix.column_bytes(places))
        cuts = np.unique(used // max(most_bytes, 1), return_index=True)[1]
        return [slice(*pair) for pair in pairwise([*cuts.tolist(), len(places)])]

    def lend(self, places: Indices) -> tuple[Block, Indices]:
        if self.block is not None:
            return self.block, places
        columns, positions = np.unique(places, return_inverse=True)
        return self._gather(columns), positions

    def _gather(self, columns: Indices) -> Block:
        block = self._matrix.columns(columns, self._parallel)
        self.bytes_read += block.nbytes if block.bytes_read is None else block.bytes_read
        return block

    def cross(
        self,
        places: Indices,
        centre: Floats,
        weights: Floats,
        out: Floats,
        start: int,
        exact: bool,
        parallel: Parallel,
    ) -> None:
        """As `Block.cross`."""
        if self.block is not None:
            self.block.cross(places, centre, weights, out, start, exact, parallel)
        elif not self._cross_by_bands(places, centre, weights, out, start, exact):
            self._cross_by_runs(places, centre, weights, out, start, exact)

    def _cross_by_bands(
        self, places: Indices, centre: Floats, weights: Floats, out: Floats, start: int, exact: bool
    ) -> bool:
        """In one reading, where A can be read a band of rows at a time. Returns whether it could."""
        (columns, positions), itemsize = np.unique(places, return_inverse=True), self._matrix.dtype.itemsize
        height = min(self._room // 3, _PIECE_BYTES) // (len(columns) * itemsize)
        is_rounded = itemsize == 1 and not exact  # each band would round the weights in its own way
        is_worthwhile = height * itemsize >= _LEAST_BAND and 16 * out.size <= self._room
        if is_rounded or not (is_worthwhile and self._matrix.has_bands):
            return False
        out[start:], share = 0.0, np.empty(out.shape)
        for rows, block in self._matrix.bands(columns, height, self._parallel):
            self.bytes_read += block.nbytes
            if weights[rows].any():
                block.cross(positions, centre, weights[rows], share, start, exact, self._parallel)
                out[start:] += share[start:]
        out[:start, start:] = out[start:, :start].T
        return True

    def _cross_by_runs(
        self, places: Indices, centre: Floats, weights: Floats, out: Floats, start: int, exact: bool
    ) -> None:
        order, most = np.arange(len(places)), self._room // 3
        old = [order[:start][run] for run in self._runs(places[:start], most)]
        for new in (order[start:][run] for run in self._runs(places[start:], most)):
            for other in old or [order[:0]]:
                both = np.append(other, new)
                block, inside = self.lend(places[both])
                tile = np.empty((len(both), len(both)))
                block.cross(inside, centre[both], weights, tile, len(other), exact, self._parallel)
                out[np.ix_(new, both)], out[np.ix_(both, new)] = tile[len(other) :], tile[:, len(other) :]
            old.append(new)
