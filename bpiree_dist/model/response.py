"""The responses B, read a batch of tasks at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from bpiree_dist.errors import InputError
from bpiree_dist.losses.base import ShippedLoss
from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.model.allowed import Allowed
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.block import Block
from bpiree_dist.model.matrix import Matrix


@dataclass(frozen=True)
class Response:
    """An n×t matrix of responses, in memory or on disk. Only the coordinator holds it."""

    matrix: Matrix
    is_vector: bool = False
    classes: Array | None = None
    """The labels as the user knows them: one for each task, or two of which the second is the positive."""
    positive_value: float | None = None
    """Under the logistic loss, the value in `matrix` that marks the positive class."""
    offset: Floats | None = None
    """Added to the predictions: (1, n) for all tasks, or (t, n)."""
    strata: Indices | None = None
    """Where the loss joins rows or tasks, each row's stratum: with classes, its place among them."""
    columns_each: int = 1
    """How many columns of `matrix` make one task."""
    allowed: Allowed | None = None
    lams: Floats | None = None
    """Where each task has a λ of its own. The goal then has the largest."""

    @property
    def n_tasks(self) -> int:
        return self.matrix.shape[1] // self.columns_each

    @property
    def names(self) -> Sequence[str] | None:
        return self.matrix.column_names if self.columns_each == 1 else None

    def tasks(self, start: int, stop: int) -> Floats:
        """A fresh array with a row for each column of these tasks. Two classes are coded −1 and +1."""
        values = np.array(self._block(start, stop).dense().T, order="C")
        return values if self.positive_value is None else np.where(values == self.positive_value, 1.0, -1.0)

    def sparse_tasks(self, start: int, stop: int) -> sp.csc_array:
        """A column for each, where the matrix `is_sparse`."""
        return sp.csc_array(self._block(start, stop).values, dtype=np.float64)

    def lam_shares(self, start: int, stop: int) -> Floats:
        """These tasks' λ, over the goal's."""
        if self.lams is None or not self.lams.any():
            return np.ones(stop - start)
        return self.lams[start:stop] / self.lams.max()

    def _block(self, start: int, stop: int) -> Block:
        block = self.matrix.columns(np.arange(start * self.columns_each, stop * self.columns_each))
        if bad := block.first_nonfinite():
            raise InputError(f"B holds {bad[2]} at row {bad[0]}, column {start + bad[1]} (counting from 0)")
        return block

    def datafit(self, loss: ShippedLoss, weights: Floats, start: int, stop: int, width: int) -> Datafit:
        """These tasks, as problems of `width` tasks each. The responses are a fresh array."""
        b, offset = self.tasks(start, stop), self.offset
        loss.check(b, weights, start)
        if offset is not None:
            offset = np.broadcast_to(offset, (self.n_tasks, len(weights)))[start:stop]
            b, offset = (
                (b - offset, None) if loss.of_residual else (b, offset.reshape(-1, width, len(weights)))
            )
        return Datafit(loss, b.reshape((stop - start) // width, -1, len(weights)), offset, weights)
