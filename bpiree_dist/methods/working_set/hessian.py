"""The Hessian of f on some blocks of a working set: a Gram matrix, grown as blocks are added."""

from typing import NamedTuple

import numpy as np

from bpiree_dist.data.matrices.pieces import cut
from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.methods.working_set.columns import Columns
from bpiree_dist.methods.working_set.kept_gram import KeptGram
from bpiree_dist.methods.working_set.quadratic.descent import LAST_INDEX
from bpiree_dist.methods.working_set.quadratic.problem import LARGEST_FACTOR, Quadratic, padded
from bpiree_dist.model.arrays import Floats, Indices

_ROUGH_FROM = 1e8  # multiplications, beyond which a Hessian that only proposes steps is made roughly
_MOST_COUPLING = 3e9  # multiplications
_COSTLY_TO_MOVE = 500  # variables
_GRAM_BYTES = 12  # an entry's, with those of its rounded copy or of the one that is left behind as it grows


def gram_bytes(size: Floats) -> Floats:
    """With its factor."""
    return _GRAM_BYTES * size**2 + 8 * np.minimum(size, LARGEST_FACTOR) ** 2


class Shape(NamedTuple):
    """What stays the same while one working set is solved."""

    width: int
    """How many tasks are solved together."""
    joined: bool
    """Whether a block spans them. Otherwise block k·groups + g is group g in task k."""
    shared: bool
    """Whether they have one Gram matrix between them, and not one variable each."""
    positive: bool
    room: int
    """Bytes for Gram matrices and their factors."""
    records: bool = False
    holds_all: bool = False
    """Whether the budget holds all of A, where that is the working set."""

    @property
    def largest(self) -> int:
        """The most variables of one Gram matrix, by `gram_bytes`."""
        beside_factor = self.room - 8 * LARGEST_FACTOR**2
        return max(8, int(max(self.room / (_GRAM_BYTES + 8), beside_factor / _GRAM_BYTES) ** 0.5))

    def first_signed(self, lead: int) -> int:
        """The first group that may not be negative, after so many intercepts."""
        return lead if self.positive else LAST_INDEX

    def by_block(self, x: Floats) -> Floats:
        """View (..., width, columns) so that a block spans the last axis but one."""
        return x[..., None, :, :] if self.joined else x[..., None, :]


class Hessian:
    def __init__(
        self,
        columns: Columns,
        shape: Shape,
        datafit: Datafit,
        z: Floats,
        weights: Floats,
        kept: KeptGram | None = None,
    ) -> None:
        """`weights` are the (width, n) diagonal of the Hessian at z, before any coupling is taken off."""
        self._columns, self._shape, self._datafit, self._loss = columns, shape, datafit, datafit.loss
        self._kept = kept
        self.blocks, self.positions = np.empty((2, 0), np.int64)
        self.index = np.empty((shape.width if shape.shared else 1, 0), np.int64)
        """Where each variable lies in the flattened x."""
        self._starts, self._room = np.zeros(1, np.int64), np.empty((0, 0))
        self.quadratic: Quadratic
        self._take(z, weights)

    def move_to(self, z: Floats, weights: Floats) -> None:
        self._take(z, weights)
        self._fill(self.quadratic.gram, 0)
        self.quadratic.renew()

    def _take(self, z: Floats, weights: Floats) -> None:
        self._weights, self._coupling, self._exact, loss = weights, None, self._loss.quadratic, self._loss
        if loss.joins_rows or loss.joins_tasks:
            self._coupling = self._datafit.coupling(z)
            self._coupled = np.empty((0, len(self._coupling) if loss.joins_rows else z.shape[1]))
            """C, such that the coupling takes CCᵀ off the Gram matrix."""
            if loss.joins_rows:  # as the events come into order the two terms cancel, and digits count
                self._exact = np.square(self._coupling @ z[0]).sum() > 0.8 * weights[0] @ z[0] ** 2
            elif self._shape.shared:
                self._uncouple()

    def add(self, blocks: Indices) -> None:
        columns, shape, known = self._columns, self._shape, len(self.positions)
        tasks, groups = np.divmod(blocks, len(columns.frame.norm))
        positions, starts = columns.members(groups)
        if shape.shared:
            index = positions + columns.size * np.arange(shape.width)[:, None]
        elif shape.joined:
            index = (positions[:, None] + columns.size * np.arange(shape.width)).reshape(1, -1)
            positions, starts = positions.repeat(shape.width), starts * shape.width
        else:
            index = (positions + columns.size * tasks.repeat(np.diff(starts)))[None]
        self.blocks = np.concatenate([self.blocks, blocks])
        self.positions = np.concatenate([self.positions, positions])
        self.index = np.concatenate([self.index, index], axis=1)
        self._starts = np.concatenate([self._starts, known + starts[1:]])
        size = len(self.positions)
        if size > len(self._room):
            self._move(padded(max(size, self._capacity(size))), known)
        gram = self._room[:size, :size]
        if self._fill(gram, known) and known:
            self.quadratic.grow(gram, self._starts)
        else:
            unsigned = int(np.count_nonzero(self.positions < columns.lead))
            self.quadratic = Quadratic(
                gram, self._starts, len(self.index), shape.positive, unsigned, shape.records, columns.parallel
            )

    def _move(self, room: Floats, known: int) -> None:
        old, self._room = self._room, room
        pieces = cut(known, _COSTLY_TO_MOVE)
        self._columns.parallel(lambda rows: np.copyto(room[rows, :known], old[rows, :known]), pieces)

    def _capacity(self, size: int) -> int:
        """A large one that is never renewed will come to take in about half of the working set."""
        most = self._columns.size * (1 if self._shape.shared else self._shape.width)
        foreseen = min(most * 3 // 5, 4 * size) if self._loss.quadratic and size > _COSTLY_TO_MOVE else 0
        wanted, largest = max(size * 3 // 2, foreseen), self._shape.largest
        return min(largest if wanted > 0.65 * largest else wanted, most)  # a larger one has no room to move

    def _fill(self, gram: Floats, known: int) -> bool:
        """Returns whether the part that was known stayed as it was."""
        columns, positions, n = self._columns, self.positions, self._weights.shape[1]
        cost, tasks, kept = len(gram) ** 2 * n / 2, self.index[0] // columns.size, True
        couples_tasks = self._loss.joins_tasks and self._coupling is not None
        if couples_tasks and (cost > _MOST_COUPLING or 32 * len(gram) * n > self._shape.room):
            self._uncouple()
            known, kept, couples_tasks = 0, False, False
        exact = self._exact or couples_tasks or cost < _ROUGH_FROM
        if self._kept:
            self._kept.cross(columns, positions, self._weights[0], gram, known)
        elif self._shape.shared:
            columns.cross(positions, self._weights.sum(axis=0) / len(self._weights), gram, known, exact)
        else:
            gram[known:] = 0.0
            for task in np.unique(tasks[known:]).tolist():
                own = np.flatnonzero(tasks == task)
                part, old = np.zeros((len(own), len(own))), int(own.searchsorted(known))
                columns.cross(positions[own], self._weights[task], part, old, exact)
                gram[own[old:, None], own] = part[old:]
        if self._coupling is not None:
            if couples_tasks:
                new = self._coupling[tasks[known:]] * columns.dense(positions[known:])
            else:
                new = columns.correlate(self._coupling, positions[known:]).T
            self._coupled = np.vstack([self._coupled, new]) if known else new
            gram[known:] -= new @ self._coupled.T
        if self._coupling is not None or not self._shape.shared:
            gram[:known, known:] = gram[known:, :known].T
        return kept

    def _uncouple(self) -> None:
        """Keep each class's own curvature. Its mean is raised, since moving all alike changes nothing."""
        assert self._coupling is not None
        width, own = self._shape.width, np.maximum(self._weights - self._coupling**2, 1e-15 * self._weights)
        self._weights, self._coupling = own * width / (width - self._shape.shared), None
        self._coupled = self._coupled[:0].copy()
