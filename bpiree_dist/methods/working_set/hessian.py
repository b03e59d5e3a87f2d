"""The Hessian of f on some blocks of a working set: a Gram matrix, grown as blocks are added."""

from typing import NamedTuple

import numpy as np

from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.methods.working_set.columns import Columns
from bpiree_dist.methods.working_set.quadratic.problem import Quadratic, padded
from bpiree_dist.model.arrays import Floats, Indices

_ROUGH_FROM = (
    1e8  # multiplications, beyond which a Hessian that only proposes steps is made in less precision
)
_MOST_COUPLING = 3e9  # multiplications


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

    @property
    def largest(self) -> int:
        """The most variables of one Gram matrix, leaving room for its factor, or a copy while it grows."""
        return max(8, int((self.room / 20) ** 0.5))

    def by_block(self, x: Floats) -> Floats:
        """View (..., width, columns) so that a block spans the last axis but one."""
        return x[..., None, :, :] if self.joined else x[..., None, :]


class Hessian:
    def __init__(self, columns: Columns, shape: Shape, datafit: Datafit, z: Floats, weights: Floats) -> None:
        """`weights` are the (width, n) second derivatives at z."""
        self._columns, self._shape, self._datafit, self._z, self._weights = (
            columns,
            shape,
            datafit,
            z,
            weights,
        )
        self.blocks, self.positions = np.empty((2, 0), np.int64)
        self.index = np.empty((shape.width if shape.shared else 1, 0), np.int64)
        """Where each variable lies in the flattened x."""
        self._starts, self._room = np.zeros(1, np.int64), np.empty((0, 0))
        self.quadratic: Quadratic
        self._coupling = datafit.coupling(z) if datafit.loss.joins_rows else None
        self._coupled = np.empty((0 if self._coupling is None else len(self._coupling), 0))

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
        self.blocks, self.positions = np.append(self.blocks, blocks), np.append(self.positions, positions)
        self.index, self._starts = np.hstack([self.index, index]), np.append(self._starts, known + starts[1:])
        size = len(self.positions)
        if size > len(self._room):
            old, spare = self._room, min(size * 3 // 2, shape.largest) if known else 0
            self._room = padded(max(size, spare))
            self._room[:known, :known] = old[:known, :known]
        gram = self._room[:size, :size]
        if self._fill(gram, known) and known:
            self.quadratic.grow(gram, self._starts)
        else:
            unsigned = int(np.count_nonzero(self.positions < columns.lead))
            self.quadratic = Quadratic(
                gram, self._starts, len(self.index), shape.positive, unsigned, shape.records
            )

    def _fill(self, gram: Floats, known: int) -> bool:
        """Returns whether the part that was known stayed as it was."""
        columns, loss, weights = self._columns, self._datafit.loss, self._weights
        cost = len(gram) ** 2 * weights.shape[1] / 2
        exact = loss.quadratic or cost < _ROUGH_FROM
        if self._coupling is not None:
            columns.cross(self.positions, weights[0], gram, known, True)
            new = columns.correlate(self._coupling, self.positions[known:])
            self._coupled = np.hstack([self._coupled, new])
            gram[known:] -= new.T @ self._coupled
            gram[:known, known:] = gram[known:, :known].T
            return True
        coupled = loss.joins_tasks and cost < _MOST_COUPLING
        coupled = coupled and 32 * len(gram) * weights.shape[1] < self._shape.room
        if self._shape.shared and not coupled:
            columns.cross(self.positions, weights.mean(axis=0), gram, known, exact)
            return True
        gram[:], tasks = 0.0, self.index[0] // columns.size
        for task in np.unique(tasks).tolist():
            own = np.flatnonzero(tasks == task)
            part = np.empty((len(own), len(own)))
            columns.cross(self.positions[own], weights[task], part, 0, exact or coupled)
            gram[np.ix_(own, own)] = part
        if coupled and len(self.index) == 1:
            less = self._datafit.coupling(self._z)[tasks] * columns.dense(self.positions)
            gram -= less @ less.T
        return False
