"""Tasks that share their features."""

from dataclasses import dataclass

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Floats
from bpiree_dist.penalties.base import NormPenalty, Penalty
from bpiree_dist.penalties.magnitudes import Magnitude, RowNorm


@dataclass(frozen=True)
class Rows(NormPenalty):
    """A penalty on the 2-norm of each row of X; around `Groups`, of each group of rows."""

    penalty: Penalty

    def __post_init__(self) -> None:
        if not isinstance(self.penalty, Penalty) or isinstance(self.penalty, Rows):
            raise InputError(f"Rows takes a penalty on entries, such as Lp(0.5), not {self.penalty!r}")

    @property
    def g(self) -> Magnitude:
        return RowNorm(self.penalty.g)

    def prox(self, v: Floats, step: Floats | float, lam: float) -> Floats:
        norm = np.linalg.norm(v, axis=-1, keepdims=True)
        return v * (self.penalty.prox(norm, step, lam) / np.where(norm > 0, norm, 1.0))
