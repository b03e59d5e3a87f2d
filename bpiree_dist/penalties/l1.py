"""The lasso."""

from dataclasses import dataclass
from typing import Any

from bpiree_dist.penalties.base import ProxPenalty
from bpiree_dist.penalties.compiled import shrink_callback, terms_callback


@terms_callback
def _terms(t: Any, lam: float, _: Any) -> Any:
    return lam * t, lam, 0.0


@shrink_callback
def _shrink(v: float, step: float, lam: float, _: Any) -> float:
    return v - step * lam if v > step * lam else 0.0


@dataclass(frozen=True)
class L1(ProxPenalty, name="l1", terms=_terms, shrink=_shrink, convex=True):
    """λ|x|, the lasso."""
