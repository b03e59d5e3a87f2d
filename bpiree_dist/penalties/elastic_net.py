"""The elastic net."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.checks import check_number
from bpiree_dist.penalties.compiled import shrink_callback, terms_callback
from bpiree_dist.penalties.l1 import L1
from bpiree_dist.penalties.magnitudes import Magnitude


@terms_callback
def _terms(t: Any, lam: float, parameters: Any) -> Any:
    lasso, ridge = lam * parameters[0], lam * (1.0 - parameters[0])
    return t * (lasso + 0.5 * ridge * t), lasso + ridge * t, ridge


@shrink_callback
def _shrink(v: Any, step: Any, lam: float, parameters: Any) -> Any:
    return np.maximum(v - step * lam * parameters[0], 0.0) / (1.0 + step * lam * (1.0 - parameters[0]))


@dataclass(frozen=True)
class _LassoPlusRidge(Magnitude):
    l1_ratio: float

    def value(self, x: Floats) -> Floats:
        return _terms(np.abs(x), 1.0, (self.l1_ratio,))[0]

    def prox(self, v: Floats, weight: Floats) -> Floats:
        return np.copysign(_shrink(np.abs(v), weight, 1.0, (self.l1_ratio,)), v)


@dataclass(frozen=True)
class ElasticNet(L1, name="elastic-net", terms=_terms, shrink=_shrink, convex=True):
    """λ(l1_ratio·|x| + (1 − l1_ratio)·x²/2). All of that is g, and h is the identity."""

    l1_ratio: float = 0.5

    def __post_init__(self) -> None:
        check_number("l1_ratio", self.l1_ratio, above=0, at_most=1)

    @property
    def g(self) -> Magnitude:
        return _LassoPlusRidge(self.l1_ratio)

    def h(self, u: Floats) -> Floats:
        return L1().h(u)

    def h_prime(self, u: Floats) -> Floats:
        return L1().h_prime(u)
