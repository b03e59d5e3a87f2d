"""The minimax concave penalty."""

from dataclasses import dataclass

from bpiree_dist.core import penalties as core
from bpiree_dist.model.checks import check_number
from bpiree_dist.penalties.base import KnottedPenalty


@dataclass(frozen=True)
class MCP(KnottedPenalty, name="mcp"):
    """λ|x| − x²/(2·gamma) up to |x| = gamma·λ, and constant beyond."""

    gamma: float = 3.0

    def __post_init__(self) -> None:
        check_number("MCP's gamma", self.gamma, above=0)

    def compiled(self) -> core.Penalty:
        return core.MCP(self.gamma)
