"""The ℓp penalty."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bpiree_dist.model.checks import check_number
from bpiree_dist.model.compiler import helper
from bpiree_dist.penalties.base import ProxPenalty
from bpiree_dist.penalties.compiled import shrink_callback, terms_callback


@helper
def _formula(t: Any, lam: float, parameters: Any) -> Any:
    p, shifted = parameters[0], t + parameters[1]
    if p == 0.5:  # a root takes a tenth of a power's time
        root = np.sqrt(shifted)
        value, slope = lam * root, 0.5 * lam / root
    else:
        value, slope = lam * shifted**p, lam * p * shifted ** (p - 1.0)
    return value, slope, (p - 1.0) * slope / shifted


@terms_callback
def _terms(t: Any, lam: float, parameters: Any) -> Any:
    return _formula(t, lam, parameters)


@shrink_callback
def _shrink(v: float, step: float, lam: float, parameters: Any) -> float:
    """The largest fixed point of reweighting, which Newton's steps reach from above, or else zero."""
    t = v
    for _ in range(60):
        _, slope, bend = _formula(t, step * lam, parameters)
        fall = (t - v + slope) / (1.0 + bend)
        t -= fall
        if not (bend > -1.0 and t > 0.0):
            return 0.0
        if fall <= 1e-8 * t:
            break
    charge, eps = _formula(t, step * lam, parameters)[0], parameters[1]
    if eps > 0.0:  # less the value at zero, without losing digits
        charge *= -np.expm1(-parameters[0] * np.log1p(t / eps))
    return t if t * (v - 0.5 * t) > charge else 0.0


@dataclass(frozen=True)
class Lp(ProxPenalty, name="lp", terms=_terms, shrink=_shrink):
    """λ(|x| + eps)^p, for 0 < p < 1."""

    p: float = 0.5
    eps: float = 0.0

    def __post_init__(self) -> None:
        check_number("p", self.p, above=0, below=1)
        check_number("eps", self.eps, at_least=0)
