"""The ℓp penalty."""

from dataclasses import dataclass

from bpiree_dist.core import penalties as core
from bpiree_dist.model.checks import check_number
from bpiree_dist.penalties.base import ProxPenalty


@dataclass(frozen=True)
class Lp(ProxPenalty, name="lp"):
    """λ(|x| + eps)^p, for 0 < p < 1."""

    p: float = 0.5
    eps: float = 0.0

    def __post_init__(self) -> None:
        check_number("p", self.p, above=0, below=1)
        check_number("eps", self.eps, at_least=0)

    def compiled(self) -> core.Penalty:
        return core.Lp(self.p, self.eps)
