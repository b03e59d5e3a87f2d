"""Counts."""

from dataclasses import dataclass

import numpy as np

from bpiree_dist.core import losses as core
from bpiree_dist.errors import InputError
from bpiree_dist.losses.base import CompiledLoss
from bpiree_dist.model.arrays import Floats


@dataclass(frozen=True)
class Poisson(CompiledLoss, name="poisson"):
    """exp(z) − b·z, averaged over rows: counts b with the mean exp(z)."""

    convex, averaged, counts = True, True, True
    set_apart = "whose counts are all zero"

    def compiled(self) -> core.Loss:
        return core.Poisson()

    def mean(self, z: Floats) -> Floats:
        with np.errstate(over="ignore"):  # a line search takes an infinite loss as a step too long
            return np.exp(z)

    def least_total(self, b: Floats, weights: Floats) -> Floats:
        return (b - b * np.log(np.where(b > 0, b, 1.0))) @ weights

    def intercept_guess(self, b: Floats, weights: Floats, offset: Floats | None) -> Floats:
        offset = np.where(weights > 0, 0.0 * b if offset is None else offset, -np.inf)
        top = offset.max(axis=-1)
        return np.log(np.maximum(b @ weights, 1e-300) / (np.exp(offset - top[..., None]) @ weights)) - top

    def check(self, b: Floats, weights: Floats, first_task: int) -> None:
        for task, row in np.argwhere((b < 0) & (weights > 0))[:1]:
            raise InputError(
                f"the Poisson loss needs counts of 0 or more, but B holds {b[task, row]:g} at row {row}, "
                f"column {first_task + task} (counting from 0)"
            )

    def escapes(self, b: Floats) -> Floats:
        return -1.0 * (b == 0)
