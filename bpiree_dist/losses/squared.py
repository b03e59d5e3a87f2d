"""Least squares."""

from dataclasses import dataclass

import numpy as np

from bpiree_dist.losses.base import ShippedLoss
from bpiree_dist.model.arrays import Floats


@dataclass(frozen=True)
class Squared(ShippedLoss, name="squared"):
    """½(z − b)², summed over rows."""

    convex, curvature, quadratic, of_residual = True, 1.0, True, True

    def value(self, z: Floats, b: Floats) -> Floats:
        return 0.5 * (z - b) ** 2

    def derivative(self, z: Floats, b: Floats) -> Floats:
        return z - b

    def hessian(self, z: Floats, b: Floats) -> Floats:
        return np.ones_like(z)

    def intercept_guess(self, b: Floats, weights: Floats, offset: Floats | None) -> Floats:
        origin = b[..., weights.argmax()]  # so that a constant response gives exactly that constant
        return origin + ((b - origin[..., None]) * weights).sum(axis=-1) / weights.sum()
