"""Huber's loss."""

from dataclasses import dataclass

from bpiree_dist.core import losses as core
from bpiree_dist.losses.base import RobustLoss
from bpiree_dist.model.checks import check_number


@dataclass(frozen=True)
class Huber(RobustLoss, name="huber"):
    """½r² where |r| ≤ delta and delta·(|r| − delta/2) beyond, with r = z − b, summed over rows."""

    delta: float = 1.0
    convex = True

    def __post_init__(self) -> None:
        check_number("Huber's delta", self.delta, above=0)

    def compiled(self) -> core.Loss:
        return core.Huber(self.delta)
