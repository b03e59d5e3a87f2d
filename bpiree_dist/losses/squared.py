"""Least squares."""

from dataclasses import dataclass

from bpiree_dist.core import losses as core
from bpiree_dist.losses.base import CompiledLoss
from bpiree_dist.model.arrays import Floats


@dataclass(frozen=True)
class Squared(CompiledLoss, name="squared"):
    """½(z − b)², summed over rows."""

    convex, curvature, quadratic, of_residual = True, 1.0, True, True

    def compiled(self) -> core.Loss:
        return core.Squared()

    def intercept_guess(self, b: Floats, weights: Floats, offset: Floats | None) -> Floats:
        origin = b[..., weights.argmax()]  # so that a constant response gives exactly that constant
        return origin + ((b - origin[..., None]) * weights).sum(axis=-1) / weights.sum()
