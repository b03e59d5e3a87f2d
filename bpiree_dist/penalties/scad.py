"""The smoothly clipped absolute deviation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bpiree_dist.model.checks import check_number
from bpiree_dist.penalties.base import KnottedPenalty
from bpiree_dist.penalties.compiled import shrink_callback, terms_callback


@terms_callback
def _terms(t: Any, lam: float, parameters: Any) -> Any:
    span, capped = parameters[0] - 1.0, np.minimum(t, parameters[0] * lam)
    past = np.maximum(capped - lam, 0.0)
    slope = np.minimum((parameters[0] * lam - capped) / span, lam)
    return lam * capped - 0.5 * past * past / span, slope, (past * slope > 0.0) / -span


@shrink_callback
def _shrink(v: float, step: float, lam: float, parameters: Any) -> float:
    gamma, soft = parameters[0], np.maximum(v - step * lam, 0.0)
    if step < gamma - 1.0:
        if soft <= lam:
            return soft
        return v if v >= gamma * lam else lam + (soft - lam) / (1.0 - step / (gamma - 1.0))
    # Concave between λ and gamma·λ, so the minimum lies to one side of that stretch.
    low, high = np.minimum(soft, lam), np.maximum(v, gamma * lam)
    rise = (high - low) * (0.5 * (high + low) - v) + step * lam * (0.5 * lam * (gamma + 1.0) - low)
    return high if rise < 0.0 else low


@dataclass(frozen=True)
class SCAD(KnottedPenalty, name="scad", terms=_terms, shrink=_shrink):
    """λ|x| up to |x| = λ; then the slope falls evenly, to reach zero at |x| = gamma·λ."""

    gamma: float = 3.7

    def __post_init__(self) -> None:
        check_number("SCAD's gamma", self.gamma, above=2)
