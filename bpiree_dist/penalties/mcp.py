"""The minimax concave penalty."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bpiree_dist.model.checks import check_number
from bpiree_dist.penalties.base import KnottedPenalty
from bpiree_dist.penalties.compiled import shrink_callback, terms_callback


@terms_callback
def _terms(t: Any, lam: float, parameters: Any) -> Any:
    gamma = parameters[0]
    capped, slope = np.minimum(t, gamma * lam), np.maximum(lam - t / gamma, 0.0)
    return capped * (lam - 0.5 * capped / gamma), slope, (slope > 0.0) / -gamma


@shrink_callback
def _shrink(v: float, step: float, lam: float, parameters: Any) -> float:
    gamma = parameters[0]
    if step >= gamma:  # concave up to gamma·λ, so the threshold is hard
        return v if v > lam * np.sqrt(gamma * step) else 0.0
    return v if v >= gamma * lam else np.maximum(v - step * lam, 0.0) / (1.0 - step / gamma)


@dataclass(frozen=True)
class MCP(KnottedPenalty, name="mcp", terms=_terms, shrink=_shrink):
    """λ|x| − x²/(2·gamma) up to |x| = gamma·λ, and constant beyond."""

    gamma: float = 3.0

    def __post_init__(self) -> None:
        check_number("MCP's gamma", self.gamma, above=0)
