"""The responses B, read a batch of tasks at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array, Floats

if TYPE_CHECKING:
    from bpiree_dist.model.matrix import Matrix


@dataclass(frozen=True)
class Response:
    """An n×t matrix of responses, in memory or on disk. Only the coordinator holds it."""

    matrix: "Matrix"
    is_vector: bool = False
    classes: Array | None = None
    """Under the logistic loss, the two labels as the user knows them. The second is the positive class."""
    positive_value: float | None = None
    """Under the logistic loss, the value in `matrix` that marks the positive class."""

    @property
    def n_tasks(self) -> int:
        return self.matrix.shape[1]

    @property
    def names(self) -> Sequence[str] | None:
        return self.matrix.column_names

    def tasks(self, start: int, stop: int) -> Floats:
        """A fresh (stop − start, n) array of these tasks, with classes coded −1 and +1."""
        block = self.matrix.columns(np.arange(start, stop))
        if bad := block.first_nonfinite():
            raise InputError(f"B holds {bad[2]} at row {bad[0]}, column {start + bad[1]} (counting from 0)")
        values = np.array(block.dense().T, order="C")
        return values if self.positive_value is None else np.where(values == self.positive_value, 1.0, -1.0)
