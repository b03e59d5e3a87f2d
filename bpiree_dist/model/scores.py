"""How held-out predictions are judged. A higher score is better."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.losses.base import ShippedLoss
from bpiree_dist.model.arrays import Array, Floats


def auc(z: Floats, b: Floats, weights: Floats) -> float:
    """The chance that a row with the larger of b's two values has the higher z. A tie counts half."""
    ranks, is_case = np.unique(z, return_inverse=True)[1], b == b.max()
    cases, controls = np.bincount(ranks, weights * is_case), np.bincount(ranks, weights * ~is_case)
    pairs = cases.sum() * controls.sum()
    return cases @ (controls.cumsum() - controls / 2) / pairs if pairs else np.nan


def r2(predicted: Floats, b: Floats, weights: Floats) -> float:
    spread = weights @ (b - weights @ b / weights.sum()) ** 2
    return 1.0 - float(weights @ (b - predicted) ** 2 / spread) if b.min() < b.max() else np.nan


def accuracy(probability: Floats, b: Floats, weights: Floats) -> float:
    return weights @ ((probability > 0.5) == (b > 0)) / weights.sum()


def score_names(loss: ShippedLoss) -> list[str]:
    if loss.joins_rows or loss.joins_tasks:
        return list(loss.scores)
    return ["auc", "r2", *(["accuracy"] if loss.labels else []), *loss.scores]


@dataclass(frozen=True)
class Scorer:
    name: str
    function: Callable[..., Any] | None = None
    """The user's own."""
    classes: Array | None = None
    """The labels in which that function is given the responses."""
    is_weighted: bool = False
    """Whether it is given `sample_weight`."""

    def __call__(self, loss: ShippedLoss, z: Floats, b: Floats, weights: Floats) -> Floats:
        """Of (tasks, rows) predictions, offset included: a score for each task, or one for joined tasks."""
        if self.function is not None:
            return np.array([self._ask(*pair, weights) for pair in self._as_users_know_them(loss, z, b)])
        if self.name in loss.scores:
            return loss.scores[self.name](z, b, weights)
        with np.errstate(over="ignore"):
            z, b = z if self.name == "auc" else loss.mean(z), np.maximum(b, 0.0) if loss.labels else b
            of_task = {"auc": auc, "r2": r2, "accuracy": accuracy}[self.name]
            return np.array([of_task(*pair, weights) for pair in zip(z, b, strict=True)])

    def _as_users_know_them(self, loss: ShippedLoss, z: Floats, b: Floats) -> list[tuple[Array, Floats]]:
        if loss.joins_tasks:
            return [(b.T if self.classes is None else self.classes[b.argmax(axis=0)], z.T)]
        if loss.response_columns:
            return [(b.T, z[0])]
        return list(zip(b if self.classes is None else self.classes[(b > 0).astype(np.intp)], z, strict=True))

    def _ask(self, responses: Array, predictions: Floats, weights: Floats) -> float:
        assert self.function is not None
        keywords = {"sample_weight": weights.copy()} if self.is_weighted else {}
        score = self.function(responses, predictions, **keywords)
        if np.ndim(score) or np.asarray(score).dtype.kind not in "biuf":
            raise InputError(f"the score {self.name} must return one number, not {score!r:.60}")
        return float(score)


def merits(losses: Floats, scores: Floats | None) -> Floats:
    """What a cross-validation maximises. A score that is NaN, as on constant predictions, is the worst."""
    return -losses if scores is None else np.where(np.isnan(scores), -np.inf, scores)


def mean_over_folds(values: Floats, per_task: bool) -> Floats:
    """From (λ, fold, task) to (λ, each set of tasks that share a λ)."""
    return values.mean(axis=1) if per_task else values.mean(axis=(1, 2))[:, None]
