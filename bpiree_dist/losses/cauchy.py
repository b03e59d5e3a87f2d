"""Cauchy's loss."""

from dataclasses import dataclass

from bpiree_dist.core import losses as core
from bpiree_dist.losses.base import RobustLoss
from bpiree_dist.model.checks import check_number


@dataclass(frozen=True)
class Cauchy(RobustLoss, name="cauchy"):
    """½·scale²·log(1 + (r/scale)²), with r = z − b, summed over rows. Nonconvex."""

    scale: float = 1.0

    def __post_init__(self) -> None:
        check_number("Cauchy's scale", self.scale, above=0)

    def compiled(self) -> core.Loss:
        return core.Cauchy(self.scale)
