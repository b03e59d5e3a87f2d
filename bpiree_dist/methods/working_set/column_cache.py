"""Where a working set's columns come from: memory if they fit the budget, and otherwise A, at each use."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from bpiree_dist.core.designs.design import Design
from bpiree_dist.core.runner import Runner
from bpiree_dist.core.streamed import Streamed
from bpiree_dist.methods.working_set.standardisation import (
    Standardisation,
    recorded_moments,
    refuse_nonfinite,
    refuse_out_of_range,
)
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.block import Block
from bpiree_dist.runtime.base import Workspace

_PIECE_BYTES = 32 << 20  # more is read no faster
_LEAST_BAND = 4096  # bytes of each column


class ColumnCache:
    """Ascending columns of A, in their stored dtype. `held` is a block of all of A that is at hand."""

    def __init__(self, workspace: Workspace, columns: Indices, room: int, held: Block | None = None) -> None:
        self._problem = workspace.problem
        self._matrix = workspace.problem.matrix
        self._parallel = workspace.parallel
        self.runner = Runner(workspace.parallel, workspace.stop_if_closed)
        self._room = room
        self.bytes_read = 0
        self.nbytes = 0
        self._columns: Indices | None = None
        """Those that `block` holds, unless it is all of A."""
        self.block = held or self._matrix.resident()
        if self.block is None and self._matrix.column_bytes(columns).sum() <= room:
            self._columns = columns
            self.block = self._gather(columns)
            self.nbytes = self.block.nbytes

    @property
    def design(self) -> Design:
        return Streamed(*self._matrix.shape, self) if self.block is None else self.block.design

    def places(self, columns: Indices) -> Indices:
        """Of these columns of A, in the design."""
        return columns if self._columns is None else self._columns.searchsorted(columns)

    def standardise(self, groups: Indices, weighting: int) -> Standardisation:
        columns = self._problem.grouping.columns_of(groups)
        weights = self._problem.weights(weighting)
        moments = recorded_moments(self._matrix, columns, weights)
        if moments is None:
            mean, spread = moments = np.empty(len(columns)), np.empty(len(columns))
            for part, block, positions in self._pieces(self.places(columns)):
                mean[part], spread[part], _ = block.design.py_survey(positions, weights, weights, self.runner)
                if not np.isfinite(spread[part]).all():
                    refuse_nonfinite(block.take(positions), columns[part])
        refuse_out_of_range(self._problem, *moments, columns)
        return Standardisation.create(self._problem, groups, *moments, weighting)

    # The operations of a `Streamed` design.

    def correlate(self, columns: Indices, centre: Floats, vectors: Floats, out: Floats) -> None:
        for part, block, inside in self._pieces(columns):
            out[:, part] = block.design.py_correlate(inside, centre[part], vectors, runner=self.runner)

    def combine(self, columns: Indices, centre: Floats, coefficients: Floats, out: Floats) -> None:
        for part, block, inside in self._pieces(columns):
            out += block.design.py_combine(inside, centre[part], coefficients[:, part], self.runner)

    def expand(self, columns: Indices, centre: Floats, out: Floats) -> None:
        for part, block, inside in self._pieces(columns):
            out[part] = block.design.py_expand(inside, centre[part])

    def power_sums(self, columns: Indices, centre: Floats, vectors: Floats) -> Floats:
        out = np.empty((3, len(vectors), len(columns)))
        for part, block, inside in self._pieces(columns):
            out[:, :, part] = block.design.py_power_sums(inside, centre[part], vectors, 3, self.runner)
        return out

    def cross(
        self,
        left: Indices,
        left_centre: Floats,
        right: Indices,
        right_centre: Floats,
        weights: Floats,
        exact: bool,
        out: Floats,
    ) -> None:
        """In one reading where A can be read a band of rows at a time, and otherwise from pairs of runs."""
        columns, positions = np.unique(np.append(left, right), return_inverse=True)
        itemsize = self._matrix.dtype.itemsize
        height = min(self._room // 3, _PIECE_BYTES) // (len(columns) * itemsize)
        is_rounded = itemsize == 1 and not exact  # each band would round the weights in its own way
        is_worthwhile = height * itemsize >= _LEAST_BAND and 16 * out.size <= self._room
        is_square = np.array_equal(left, right)

        def product(block: Block, places: Indices, ours: slice, theirs: slice, own: Floats) -> Floats:
            first, second = np.split(places, [len(left[ours])])
            if is_square and ours == theirs:
                return block.design.py_gram(first, left_centre[ours], own, exact, self.runner)
            sides = first, left_centre[ours], second, right_centre[theirs]
            return block.design.py_cross(*sides, own, exact, self.runner)

        if self._matrix.has_bands and is_worthwhile and not is_rounded:
            out[:] = 0.0
            for rows, block in self._matrix.bands(columns, height, self._parallel):
                self.bytes_read += block.nbytes
                if weights[rows].any():
                    out += product(block, positions, slice(None), slice(None), weights[rows])
            return
        for ours in self._runs(left, self._room // 3):
            for theirs in self._runs(right, self._room // 3):
                if is_square and theirs.start < ours.start:
                    out[ours, theirs] = out[theirs, ours].T
                else:
                    out[ours, theirs] = product(
                        *self._lend(np.append(left[ours], right[theirs])), ours, theirs, weights
                    )

    def _pieces(self, places: Indices) -> Iterator[tuple[slice, Block, Indices]]:
        """Runs of these places, each with a block and their positions in it."""
        matrix = self._matrix
        if self.block is not None:
            yield slice(None), self.block, places
        elif matrix.location and np.array_equal(places, np.arange(matrix.shape[1])):  # which needs no copies
            for index, (start, stop) in enumerate(pairwise(matrix.edges.tolist())):
                with matrix.block(index) as block:
                    self.bytes_read += block.nbytes
                    yield slice(start, stop), block, np.arange(stop - start)
        else:
            for part in self._runs(places, min(self._room // 3, _PIECE_BYTES)):
                yield part, *self._lend(places[part])

    def _runs(self, places: Indices, most_bytes: int) -> list[slice]:
        used = np.cumsum(self._matrix.column_bytes(places))
        cuts = np.unique(used // max(most_bytes, 1), return_index=True)[1]
        return [slice(*pair) for pair in pairwise([*cuts.tolist(), len(places)])]

    def _lend(self, places: Indices) -> tuple[Block, Indices]:
        columns, positions = np.unique(places, return_inverse=True)
        return self._gather(columns), positions

    def _gather(self, columns: Indices) -> Block:
        block = self._matrix.columns(columns, self._parallel)
        self.bytes_read += block.nbytes if block.bytes_read is None else block.bytes_read
        return block
