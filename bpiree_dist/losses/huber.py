"""Huber's loss."""

from dataclasses import dataclass

import numpy as np

from bpiree_dist.losses.base import RobustLoss
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.checks import check_number


@dataclass(frozen=True)
class Huber(RobustLoss, name="huber"):
    """½r² where |r| ≤ delta and delta·(|r| − delta/2) beyond, with r = z − b, summed over rows."""

    delta: float = 1.0
    convex = True

    def __post_init__(self) -> None:
        check_number("Huber's delta", self.delta, above=0)

    def value(self, z: Floats, b: Floats) -> Floats:
        slope = self.derivative(z, b)
        return slope * (z - b - 0.5 * slope)

    def derivative(self, z: Floats, b: Floats) -> Floats:
        return np.clip(z - b, -self.delta, self.delta)

    def hessian(self, z: Floats, b: Floats) -> Floats:
        return (np.abs(z - b) <= self.delta).astype(np.float64)

    def curvature_floor(self, z: Floats, b: Floats, weights: Floats) -> Floats:
        return np.maximum(1.0 - np.abs(z - b) / self.delta, 0.0) * weights

    @property
    def radius(self) -> float:
        return self.delta
