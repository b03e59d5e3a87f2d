"""The step size α = 1/(γL) and the extrapolation β."""

import math
from dataclasses import dataclass

from bpiree_dist.errors import InputError

EXTRAPOLATIONS = ("fista", "theory", "none")


@dataclass(frozen=True)
class StepRule:
    extrapolation: str
    gamma: float = 1.0
    delta: float = 0.0
    redo: bool = True
    """Whether a step that raises F is done again with β = 0."""
    restart: int | None = None
    """FISTA's t returns to 1 after this many steps of a block."""

    @classmethod
    def for_loss(cls, convex: bool, extrapolation: str, gamma: float | None, delta: float) -> StepRule:
        if gamma is None:
            gamma = 1.0 if extrapolation == "none" or (extrapolation == "fista" and convex) else 2.0
        if extrapolation == "theory" and gamma == 1 and not convex:
            raise InputError(
                'gamma must be above 1 for extrapolation="theory" with a loss that is not convex'
            )
        return cls(extrapolation, gamma, delta)

    def beta(self, t: float, lipschitz_before: float, lipschitz: float) -> float:
        if self.extrapolation == "fista":
            return (t - 1.0) / _next_t(t)
        if self.extrapolation == "none":
            return 0.0
        # The paper's Remark 3 (convex f, γ = 1), and its Remark 1.
        share = 1.0 if self.gamma == 1 else (self.gamma - 1.0) / (2.0 * (self.gamma + 1.0))
        return min(1.0, self.delta * share * math.sqrt(lipschitz_before / lipschitz))

    def t_after(self, t: float, steps: int) -> float:
        """FISTA's t for a block that has now had this many steps. A redo does not reset it."""
        return 1.0 if self.restart and steps % self.restart == 0 else _next_t(t)


def _next_t(t: float) -> float:
    return (1.0 + math.sqrt(1.0 + 4.0 * t * t)) / 2.0
