"""Under least squares a fit's next working set needs much of the same Gram matrix, so a worker keeps it.

Only the products are reused. Which blocks are active, and in what order, does not depend on what was kept.
"""

from typing import NamedTuple

import numpy as np

from bpiree_dist.data.matrices.pieces import cut
from bpiree_dist.methods.working_set.columns import Columns
from bpiree_dist.methods.working_set.frames import room_beside_frames
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.compiler import kernel
from bpiree_dist.model.pointers import address, address_of, floats
from bpiree_dist.runtime.base import Workspace

_WORTH_KEEPING = 1e9  # multiplications
_ROWS_AT_ONCE, _PIECE_ROWS = 256, 128


class KeptGram(NamedTuple):
    triangle: Floats
    """The lower one, row after row."""
    places: Indices
    """Where each column of the working set lies in it, or −1."""

    def cross(self, columns: Columns, positions: Indices, weights: Floats, out: Floats, start: int) -> None:
        """As `Columns.cross`."""
        places = self.places[positions]
        while start < len(out) and places[start:].max() >= 0:
            stop = min(start + _ROWS_AT_ONCE, len(out))
            self._add_rows(columns, positions[:stop], weights, out[:stop, :stop], start)
            start = stop
        if start < len(out):
            columns.cross(positions, weights, out, start, True)

    def _add_rows(
        self, columns: Columns, positions: Indices, weights: Floats, out: Floats, start: int
    ) -> None:
        """The new rows are made with the kept columns first, and then put in order."""
        is_fresh = self.places[positions] < 0
        order = np.argsort(is_fresh[start:], kind="stable")
        positions = np.concatenate([positions[:start], positions[start:][order]])
        places, stop = self.places[positions], len(out) - int(is_fresh[start:].sum())
        given = self.triangle, places[:stop], address(out), out.strides[0] // 8
        columns.parallel(
            lambda rows: _copy_rows(*given, rows.start, rows.stop), cut(stop, _PIECE_ROWS, start)
        )
        if stop > start and len(missing := is_fresh[:start].nonzero()[0]):
            both = np.concatenate([positions[missing], positions[start:stop]])
            tile = np.empty((len(both), len(both)))
            columns.cross(both, weights, tile, len(missing), True)
            out[start:stop, missing] = tile[len(missing) :, : len(missing)]
        if stop < len(out):
            columns.cross(positions, weights, out, stop, True)
            out[start + order] = out[start:].copy()
            out[start:, start + order] = out[start:, start:].copy()
        out[:start, start:] = out[start:, :start].T


@kernel
def _copy_rows(triangle: Floats, places: Indices, out: int, stride: int, start: int, stop: int) -> None:
    """Where a column was not kept, its products mean nothing."""
    for row in range(start, stop):
        target = floats(out, row * stride)
        for j in range(len(places)):
            high, low = max(places[row], places[j]), max(min(places[row], places[j]), 0)
            target[j] = triangle[high * (high + 1) // 2 + low]


@kernel
def _store_rows(gram: int, stride: int, order: Indices, triangle: Floats, start: int, stop: int) -> None:
    for j in range(start, stop):
        row, target = floats(gram, order[j] * stride), floats(address_of(triangle), j * (j + 1) // 2)
        for i in range(j + 1):
            target[i] = row[order[i]]


class Keeper:
    """The last Gram matrix under each weighting, within the workspace's cache. The oldest go first."""

    def __init__(self, workspace: Workspace, weighting: int, ids: Indices) -> None:
        """`ids` are the numbers in A of the working set's columns."""
        self._kept: dict[int, tuple[Indices, Floats]] = workspace.cache.setdefault("grams", {})
        self._locked = workspace.locked
        self._weighting, self._ids, self._n = weighting, ids, workspace.problem.matrix.shape[0]
        self._room, self._parallel = room_beside_frames(workspace), workspace.parallel

    def recall(self) -> KeptGram | None:
        if (kept := self._kept.get(self._weighting)) is None:
            return None
        places = np.full(len(self._ids), -1)
        _, ours, theirs = np.intersect1d(self._ids, kept[0], assume_unique=True, return_indices=True)
        places[ours] = theirs
        return KeptGram(kept[1], places)

    def keep(self, positions: Indices, gram: Floats) -> None:
        needed = 4 * len(gram) * (len(gram) + 1)
        if gram.size * self._n < 2 * _WORTH_KEEPING or needed > self._room:
            return
        with self._locked("grams"):
            self._kept.pop(self._weighting, None)
            while needed + sum(triangle.nbytes for _, triangle in self._kept.values()) > self._room:
                del self._kept[next(iter(self._kept))]
            order, triangle = positions.argsort(), np.empty(needed // 8)  # as the next one will begin
            given = address(gram), gram.strides[0] // 8, order, triangle
            self._parallel(
                lambda rows: _store_rows(*given, rows.start, rows.stop), cut(len(gram), _ROWS_AT_ONCE)
            )
            self._kept[self._weighting] = self._ids[positions[order]], triangle
