"""Cauchy's loss."""

from dataclasses import dataclass

import numpy as np

from bpiree_dist.losses.base import RobustLoss
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.checks import check_number


@dataclass(frozen=True)
class Cauchy(RobustLoss, name="cauchy"):
    """½·scale²·log(1 + (r/scale)²), with r = z − b, summed over rows. Nonconvex."""

    scale: float = 1.0

    def __post_init__(self) -> None:
        check_number("Cauchy's scale", self.scale, above=0)

    def value(self, z: Floats, b: Floats) -> Floats:
        return 0.5 * self.scale**2 * np.log1p(((z - b) / self.scale) ** 2)

    def derivative(self, z: Floats, b: Floats) -> Floats:
        return (z - b) / (1.0 + ((z - b) / self.scale) ** 2)

    def hessian(self, z: Floats, b: Floats) -> Floats:
        square = ((z - b) / self.scale) ** 2
        return (1.0 - square) / (1.0 + square) ** 2
