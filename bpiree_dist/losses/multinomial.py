"""Any number of classes."""

from dataclasses import dataclass

import numpy as np

from bpiree_dist.core import losses as core
from bpiree_dist.losses.base import Score, ShippedLoss
from bpiree_dist.model.arrays import Floats


@dataclass(frozen=True)
class Multinomial(ShippedLoss, name="multinomial"):
    """log Σₖ exp(zₖ) − z of the row's own class, averaged over rows. Each class is a task, coded 0 and 1."""

    convex, curvature, averaged, labels, joins_tasks = True, 0.5, True, -1, True
    set_apart = "in which some class never occurs"

    def formula(self, b: Floats, weights: Floats) -> core.Loss:
        return core.Multinomial()

    def value(self, z: Floats, b: Floats) -> Floats:
        return -b * _log_probabilities(z)

    def derivative(self, z: Floats, b: Floats) -> Floats:
        return self.mean(z) - b

    def hessian(self, z: Floats, b: Floats) -> Floats:
        return (shares := self.mean(z)) * (1.0 - shares)

    def hessian_diagonal(self, z: Floats, b: Floats, weights: Floats) -> Floats:
        return self.mean(z) * weights

    def mean(self, z: Floats) -> Floats:
        return np.exp(_log_probabilities(z))

    def intercept_guess(self, b: Floats, weights: Floats, offset: Floats | None) -> Floats:
        guess = np.log(b @ weights) - (0.0 if offset is None else offset @ weights / weights.sum())
        return guess - guess.mean(axis=-1, keepdims=True)

    def escapes(self, b: Floats) -> Floats:
        return 2.0 * b - 1.0

    def recedes(self, direction: Floats, b: Floats, weights: Floats, intercept: bool) -> bool:
        """One class draws away from the rest, or no row's own class falls behind another."""
        if super().recedes(direction, b, weights, intercept):
            return True
        along, members = direction[:, weights > 0], b[:, weights > 0] > 0
        leads, slack = (along * members).sum(axis=0) - along, 1e-9 * np.abs(along).max()
        least = np.array([leads[:, own].min(axis=1) for own in members])
        if not intercept:
            return bool(least.min() >= -slack and leads.max() > slack)
        # Intercepts can make up for every shortfall unless the leads sum below zero round a cycle of classes.
        for k in range(len(least)):
            least = np.minimum(least, least[:, k, None] + least[k])
        return bool(least.diagonal().min() >= -slack and np.ptp(along - along[0], axis=1).max() > slack)

    @property
    def scores(self) -> dict[str, Score]:
        return {"accuracy": _accuracy}


def _log_probabilities(z: Floats) -> Floats:
    stack = np.ascontiguousarray(z, float).reshape(-1, *z.shape[-2:])
    return core.log_probabilities(stack).reshape(z.shape)


def _accuracy(z: Floats, b: Floats, weights: Floats) -> Floats:
    return np.full(len(z), (z.argmax(axis=0) == b.argmax(axis=0)) @ weights / weights.sum())
