"""The smoothly clipped absolute deviation."""

from dataclasses import dataclass

from bpiree_dist.core import penalties as core
from bpiree_dist.model.checks import check_number
from bpiree_dist.penalties.base import KnottedPenalty


@dataclass(frozen=True)
class SCAD(KnottedPenalty, name="scad"):
    """λ|x| up to |x| = λ; then the slope falls evenly, to reach zero at |x| = gamma·λ."""

    gamma: float = 3.7

    def __post_init__(self) -> None:
        check_number("SCAD's gamma", self.gamma, above=2)

    def compiled(self) -> core.Penalty:
        return core.SCAD(self.gamma)
