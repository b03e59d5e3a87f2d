"""The lasso."""

from dataclasses import dataclass

from bpiree_dist.core import penalties as core
from bpiree_dist.penalties.base import ProxPenalty


@dataclass(frozen=True)
class L1(ProxPenalty, name="l1"):
    """λ|x|, the lasso."""

    def compiled(self) -> core.Penalty:
        return core.L1()
