"""Two classes."""

from dataclasses import dataclass

import numpy as np

from bpiree_dist.losses.base import ShippedLoss
from bpiree_dist.model.arrays import Floats


@dataclass(frozen=True)
class Logistic(ShippedLoss, name="logistic"):
    """log(1 + exp(−bz)), averaged over rows. The two classes are coded b = −1 and b = +1, in sorted order."""

    convex, curvature, averaged, labels = True, 0.25, True, 2
    radius = 1.0
    set_apart = "by their class, as where a level has no cases or no controls"

    def value(self, z: Floats, b: Floats) -> Floats:
        margin = b * z  # np.logaddexp takes four times as long
        return np.log1p(np.exp(-np.abs(margin))) - np.minimum(margin, 0.0)

    def derivative(self, z: Floats, b: Floats) -> Floats:
        return -b * self.mean(-b * z)

    def hessian(self, z: Floats, b: Floats) -> Floats:
        odds = np.exp(-np.abs(z))
        return odds / (1.0 + odds) ** 2

    def intercept_guess(self, b: Floats, weights: Floats, offset: Floats | None) -> Floats:
        odds = np.log(((b > 0) * weights).sum(axis=-1) / ((b < 0) * weights).sum(axis=-1))
        return odds if offset is None else odds - offset @ weights / weights.sum()

    def escapes(self, b: Floats) -> Floats:
        return b

    def mean(self, z: Floats) -> Floats:
        return 1.0 / (1.0 + np.exp(np.minimum(-z, 700.0)))
