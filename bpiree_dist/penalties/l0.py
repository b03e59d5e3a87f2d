"""The ℓ0 penalty."""

from dataclasses import dataclass

from bpiree_dist.core import penalties as core
from bpiree_dist.penalties.base import ProxPenalty


@dataclass(frozen=True)
class L0(ProxPenalty, name="l0"):
    """λ for each nonzero, whatever its size: best-subset selection, with no shrinkage."""

    def compiled(self) -> core.Penalty:
        return core.L0()
