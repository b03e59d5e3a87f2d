"""What is minimised, and what is asked of a run."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.losses import Loss
from bpiree_dist.model.penalties import Penalty

if TYPE_CHECKING:
    from bpiree_dist.model.matrix import Matrix


@dataclass(frozen=True)
class Problem:
    """F(X, c) = Σᵢₖ wᵢ·loss((AX)ᵢₖ + cₖ, Bᵢₖ) + Σⱼₖ factorⱼ·penalty(sⱼXⱼₖ), without the responses B.

    Every worker holds this for the length of a run. sⱼ is 1, or under `standardize` the column's
    weighted standard deviation.
    """

    matrix: "Matrix"
    loss: Loss
    penalty: Penalty
    row_weights: Floats | None = None
    """The w above, already divided by its sum for an averaged loss. None means all ones."""
    penalty_factor: Floats | None = None
    intercept: bool = False
    standardize: bool = False
    positive: bool = False
    held_out: Floats | None = None
    """For cross-validation: (folds, n) weights under which each fold is scored."""
    fold_weights: Floats | None = None
    """For cross-validation: (folds, n) weights that take the place of w in each fold."""

    def weights(self, fold: int = 0) -> Floats:
        """The row weights of all the data (fold 0), or of a fold, counted from 1."""
        if fold and self.fold_weights is not None:
            return self.fold_weights[fold - 1]
        return np.ones(self.matrix.shape[0]) if self.row_weights is None else self.row_weights

    @property
    def n_folds(self) -> int:
        return 0 if self.fold_weights is None else len(self.fold_weights)

    def held_out_loss(self, fold: int, predictions: Floats, responses: Floats) -> Floats:
        """The mean loss over the rows, the last axis, that a fold left out. Zero for fold 0."""
        if not fold or self.held_out is None:
            return np.zeros(predictions.shape[:-1])
        scored = self.held_out[fold - 1]
        return self.loss.value(predictions, responses) @ (scored / scored.sum())

    def factors(self, columns: Indices) -> Floats:
        return np.ones(len(columns)) if self.penalty_factor is None else self.penalty_factor[columns]

    def column_frame(self, mean: Floats, spread: Floats, total: float) -> tuple[Floats, Floats, Floats]:
        """From `Block.moments` and the weights' sum: the centre, scale and squared norm of each column.

        Methods work on the columns (a − centre)/scale. One with a squared norm of 0 stays out of the fit.
        """
        level = total * mean * mean
        spread = np.where(spread > 1e-26 * level, spread, 0.0)  # what rounding leaves of a constant column
        norm = spread if self.intercept else spread + level
        centre = mean if self.intercept else np.zeros_like(mean)
        if not self.standardize:
            return centre, np.ones_like(mean), norm
        variance = np.where(spread > 0, spread / total, 1.0)
        return centre, np.sqrt(variance), norm / variance


@dataclass(frozen=True)
class Goal:
    """The values of λ to solve for, and when to stop."""

    lams: tuple[float, ...]
    """Descending. Shares of λ_max where `relative`."""
    relative: bool = False
    tol: float | None = None
    """None, here and in `max_sweeps`, means the method's own default."""
    max_sweeps: int | None = None
    x0: sp.csc_array | None = None
    """A (q, t) starting point, in the units of A."""
    seed: int = 0
    max_nonzeros: int | None = None
    """A path ends before the first λ at which a task has more nonzeros."""
    stop_saturated: bool = False
    """Whether a path ends once next to nothing of the loss is left."""
