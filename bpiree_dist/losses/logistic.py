"""Two classes."""

from dataclasses import dataclass

import numpy as np

from bpiree_dist.core import losses as core
from bpiree_dist.losses.base import CompiledLoss
from bpiree_dist.model.arrays import Floats


@dataclass(frozen=True)
class Logistic(CompiledLoss, name="logistic"):
    """log(1 + exp(−bz)), averaged over rows. The two classes are coded b = −1 and b = +1, in sorted order."""

    convex, curvature, averaged, labels = True, 0.25, True, 2
    set_apart = "by their class, as where a level has no cases or no controls"

    def compiled(self) -> core.Loss:
        return core.Logistic()

    def intercept_guess(self, b: Floats, weights: Floats, offset: Floats | None) -> Floats:
        odds = np.log(((b > 0) * weights).sum(axis=-1) / ((b < 0) * weights).sum(axis=-1))
        return odds if offset is None else odds - offset @ weights / weights.sum()

    def escapes(self, b: Floats) -> Floats:
        return b

    def mean(self, z: Floats) -> Floats:
        return 1.0 / (1.0 + np.exp(np.minimum(-z, 700.0)))
