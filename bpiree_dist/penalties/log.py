"""The log penalty."""

from dataclasses import dataclass

from bpiree_dist.core import penalties as core
from bpiree_dist.model.checks import check_number
from bpiree_dist.penalties.base import ProxPenalty


@dataclass(frozen=True)
class Log(ProxPenalty, name="log"):
    """λ·log(1 + |x|/eps)."""

    eps: float = 0.1

    def __post_init__(self) -> None:
        check_number("eps", self.eps, above=0)

    def compiled(self) -> core.Penalty:
        return core.Log(self.eps)
