"""When a cross-validation has gone far enough past its best λ."""

from typing import NamedTuple

import numpy as np

from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.scores import mean_over_folds, merits


class Patience(NamedTuple):
    """A path ends once its held-out score has not improved for `limit` values of λ."""

    limit: int
    per_task: bool
    """Whether that must hold of each task, rather than of their mean."""

    @property
    def reason(self) -> str:
        return f"the held-out score has not improved for patience={self.limit} values of λ"

    def length(self, losses: Floats, scores: Floats | None) -> int | None:
        """From (λ, fold, task) arrays: how many values of λ the path keeps, if it ends among these.

        A score that counts rows can stay level while the fit improves, and so does any score until a
        feature enters. Such values of λ do not use up patience.
        """
        merit, loss = (mean_over_folds(array, self.per_task) for array in (merits(losses, scores), losses))
        best, waited = merit[0], np.zeros(merit.shape[1], np.int64)
        for k in range(1, len(merit)):
            is_level = (merit[k] == best) & ((loss[k] < loss[k - 1]) | (loss[k] == loss[0]))
            best, waited = np.maximum(best, merit[k]), np.where(merit[k] > best, 0, waited + ~is_level)
            if (waited >= self.limit).all():
                return k + 1
        return None


class Turn(NamedTuple):
    """A path ends once its held-out loss has stood well above its least for `limit` values of λ in a row.

    Under a nonconvex penalty the curve is jagged, and may come back from a rise of a tenth, or from a few
    values above a fifth. Any score must not have improved meanwhile.
    """

    per_task: bool
    limit: int = 8
    rise: float = 0.2

    @property
    def reason(self) -> str:
        return "the held-out loss has clearly turned (patience=None goes on)"

    def length(self, losses: Floats, scores: Floats | None) -> int | None:
        """As that of `Patience`. The losses are counted from those of a perfect fit."""
        merit, loss = (mean_over_folds(array, self.per_task) for array in (merits(losses, scores), losses))
        least = np.minimum.accumulate(loss)
        best = np.maximum.accumulate(merit)
        is_past = (least > 0) & (loss / (1 + self.rise) > least) & (merit < best)
        waited = np.zeros(loss.shape[1], np.int64)
        for k in range(len(loss)):
            waited = (waited + 1) * is_past[k]
            if (waited >= self.limit).all():
                return k + 1
        return None
