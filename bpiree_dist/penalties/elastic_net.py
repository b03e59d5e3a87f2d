"""The elastic net."""

from dataclasses import dataclass

import numpy as np

from bpiree_dist.core import penalties as core
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.checks import check_number
from bpiree_dist.penalties.l1 import L1
from bpiree_dist.penalties.magnitudes import Magnitude


@dataclass(frozen=True)
class _LassoPlusRidge(Magnitude):
    l1_ratio: float

    def value(self, x: Floats) -> Floats:
        return core.ElasticNet(self.l1_ratio).evaluate(np.abs(x), 1.0)[0]

    def prox(self, v: Floats, weight: Floats) -> Floats:
        return core.ElasticNet(self.l1_ratio).prox(v, weight, 1.0)


@dataclass(frozen=True)
class ElasticNet(L1, name="elastic-net"):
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

    def compiled(self) -> core.Penalty:
        return core.ElasticNet(self.l1_ratio)
