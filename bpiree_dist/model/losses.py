"""Smooth losses: f(X) = Σᵢ wᵢ·loss(zᵢ, bᵢ), where z = AX plus any intercept."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.model import codes
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.checks import check_number


class Loss(ABC):
    """Subclass this for a loss of your own. Both methods work entry by entry on arrays of one shape."""

    convex: ClassVar[bool] = False
    curvature: ClassVar[float | None] = None
    """An upper bound on the second derivative in z. Without one, steps are found by backtracking."""
    averaged: ClassVar[bool] = False
    """Whether the rows' losses are averaged rather than summed."""

    @abstractmethod
    def value(self, z: Floats, b: Floats) -> Floats:
        """The loss of predicting z where the response is b."""

    @abstractmethod
    def derivative(self, z: Floats, b: Floats) -> Floats:
        """The derivative of `value` in z."""

    def _bend(self, z: Floats, b: Floats) -> Floats:
        """The second derivative, or a bound on it. It only shapes Newton's steps."""
        return np.full_like(z, self.curvature)


@dataclass(frozen=True)
class Squared(Loss):
    """½(z − b)², summed over rows."""

    convex, curvature = True, 1.0

    def value(self, z: Floats, b: Floats) -> Floats:
        return 0.5 * (z - b) ** 2

    def derivative(self, z: Floats, b: Floats) -> Floats:
        return z - b


@dataclass(frozen=True)
class Logistic(Loss):
    """log(1 + exp(−bz)), averaged over rows. The two classes are coded b = −1 and b = +1, in sorted order."""

    convex, curvature, averaged = True, 0.25, True

    def value(self, z: Floats, b: Floats) -> Floats:
        return np.logaddexp(0.0, -b * z)

    def derivative(self, z: Floats, b: Floats) -> Floats:
        return -b * np.exp(-np.logaddexp(0.0, b * z))

    def _bend(self, z: Floats, b: Floats) -> Floats:
        odds = np.exp(-np.abs(z))
        return odds / (1.0 + odds) ** 2


@dataclass(frozen=True)
class Huber(Loss):
    """½r² where |r| ≤ delta and delta·(|r| − delta/2) beyond, with r = z − b, summed over rows."""

    delta: float = 1.0
    convex, curvature = True, 1.0

    def __post_init__(self) -> None:
        check_number("Huber's delta", self.delta, above=0)

    def value(self, z: Floats, b: Floats) -> Floats:
        slope = self.derivative(z, b)
        return slope * (z - b - 0.5 * slope)

    def derivative(self, z: Floats, b: Floats) -> Floats:
        return np.clip(z - b, -self.delta, self.delta)

    def _bend(self, z: Floats, b: Floats) -> Floats:
        return np.where(np.abs(z - b) <= self.delta, 1.0, 1e-6)


@dataclass(frozen=True)
class Cauchy(Loss):
    """½·scale²·log(1 + (r/scale)²), with r = z − b, summed over rows. Nonconvex."""

    scale: float = 1.0
    curvature = 1.0

    def __post_init__(self) -> None:
        check_number("Cauchy's scale", self.scale, above=0)

    def value(self, z: Floats, b: Floats) -> Floats:
        return 0.5 * self.scale**2 * np.log1p(((z - b) / self.scale) ** 2)

    def derivative(self, z: Floats, b: Floats) -> Floats:
        return (z - b) / (1.0 + ((z - b) / self.scale) ** 2)

    def _bend(self, z: Floats, b: Floats) -> Floats:
        square = ((z - b) / self.scale) ** 2
        return (1.0 - square) / (1.0 + square) ** 2


NAMED_LOSSES = {"squared": Squared, "logistic": Logistic, "huber": Huber, "cauchy": Cauchy}


def as_loss(loss: object) -> Loss:
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, str) and loss in NAMED_LOSSES:
        return NAMED_LOSSES[loss]()
    raise InputError(f"loss must be one of {', '.join(NAMED_LOSSES)}, or a Loss object, not {loss!r}")


def loss_code(loss: Loss) -> codes.LossCode | None:
    """How compiled loops know a shipped loss. A subclass may compute anything, so it has no code."""
    kinds = {Squared: codes.SQUARED, Logistic: codes.LOGISTIC, Huber: codes.HUBER, Cauchy: codes.CAUCHY}
    if type(loss) not in kinds:
        return None
    return kinds[type(loss)], float(next(iter(vars(loss).values()), 0.0))
