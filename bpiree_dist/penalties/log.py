"""The log penalty."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bpiree_dist.model.checks import check_number
from bpiree_dist.penalties.base import ProxPenalty
from bpiree_dist.penalties.compiled import shrink_callback, terms_callback


@terms_callback
def _terms(t: Any, lam: float, parameters: Any) -> Any:
    eps = parameters[0]
    return lam * np.log1p(t / eps), lam / (t + eps), -lam / ((t + eps) * (t + eps))


@shrink_callback
def _shrink(v: float, step: float, lam: float, parameters: Any) -> float:
    """The larger root of a quadratic, or else zero."""
    eps, pull = parameters[0], step * lam
    root = np.sqrt((v + eps) * (v + eps) - 4.0 * pull)
    t = 0.5 * (v - eps + root) if v >= eps else 2.0 * (v * eps - pull) / (root + eps - v)
    return t if t > 0.0 and t * (v - 0.5 * t) > pull * np.log1p(t / eps) else 0.0


@dataclass(frozen=True)
class Log(ProxPenalty, name="log", terms=_terms, shrink=_shrink):
    """λ·log(1 + |x|/eps)."""

    eps: float = 0.1

    def __post_init__(self) -> None:
        check_number("eps", self.eps, above=0)
