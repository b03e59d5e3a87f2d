"""Smooth losses: f(X) = Σᵢ wᵢ·loss(zᵢ, bᵢ), where z = AX plus any intercept and offset."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from bpiree_dist.core import losses as core
from bpiree_dist.model.arrays import Floats, Indices

Score = Callable[[Floats, Floats, Floats], Floats]
"""From (tasks, n) predictions, responses and row weights to each task's score. Higher is better."""


class Loss(ABC):
    """Subclass this for a loss of your own. Its methods work entry by entry on arrays of one shape.

    It may also have `hessian(z, b)`, the second derivative in z. Without one, differences stand in.
    """

    convex: ClassVar[bool] = False
    curvature: ClassVar[float | None] = None
    """An upper bound on the second derivative in z, if there is one."""
    averaged: ClassVar[bool] = False
    """Whether the rows' losses are averaged rather than summed."""

    @abstractmethod
    def value(self, z: Floats, b: Floats) -> Floats:
        """The loss of predicting z where the response is b."""

    @abstractmethod
    def derivative(self, z: Floats, b: Floats) -> Floats:
        """The derivative of `value` in z."""


class ShippedLoss(Loss):
    """All that the methods ask of a loss. The defaults suit one that is a sum over rows and tasks.

    z is (..., tasks, n), where the tasks are those of one problem, and b and the (n,) row weights
    broadcast against it.
    """

    named: ClassVar[dict[str, type[ShippedLoss]]] = {}
    name: ClassVar[str | None] = None
    quadratic: ClassVar[bool] = False
    """Whether it is ½(z − b)², so that one Newton step is exact."""
    of_residual: ClassVar[bool] = False
    """Whether it depends on z − b alone."""
    labels: ClassVar[int] = 0
    """How many classes B holds: none, 2 (coded −1 and +1 in each task), or −1 for any (a 0/1 task each)."""
    counts: ClassVar[bool] = False
    """Whether B must not be negative."""
    joins_tasks: ClassVar[bool] = False
    joins_rows: ClassVar[bool] = False
    """Such a loss ignores a shift of z, and so has no intercept."""
    response_columns: ClassVar[tuple[str, ...]] = ()
    """Where B's columns together describe one task: what they hold."""
    set_apart: ClassVar[str] = "that it fits exactly"
    """For a message: what rows have in common where a column sends their loss to its infimum."""
    baseline: Any = None
    """A method `baseline(z, b, weights)` gives the records that a result must keep of its training rows."""

    def __init_subclass__(cls, name: str = "") -> None:
        if name:
            cls.named[name], cls.name = cls, name

    @abstractmethod
    def hessian(self, z: Floats, b: Floats) -> Floats:
        """The second derivative of `value` in z. It only shapes Newton's steps."""

    def total(self, z: Floats, b: Floats, weights: Floats) -> Floats:
        """Each task's part of f."""
        return self.value(z, b) @ weights

    def gradient(self, z: Floats, b: Floats, weights: Floats) -> Floats:
        return self.derivative(z, b) * weights

    def hessian_diagonal(self, z: Floats, b: Floats, weights: Floats) -> Floats:
        """D, where the Hessian in z is diag(D) less what joins rows or tasks."""
        return self.hessian(z, b) * weights

    def formula(self, b: Floats, weights: Floats) -> core.Loss | None:
        """A new instance of its class in the core. Without one, the core calls these methods."""
        return None

    def least_total(self, b: Floats, weights: Floats) -> Floats:
        """Each task's infimum of `total` over z; NaN where that is not known."""
        return np.zeros(b.shape[:-1])

    def intercept_guess(self, b: Floats, weights: Floats, offset: Floats | None) -> Floats:
        """For each task, a constant z near the best, and without an offset preferably the best."""
        return np.zeros(b.shape[:-1])

    def strata(self, b: Floats) -> Indices | None:
        """Given the `response_columns`, a number for each row, by which folds are stratified."""
        return None

    @property
    def scores(self) -> dict[str, Score]:
        """Measures of held-out predictions that are special to this loss."""
        return {}

    def check(self, b: Floats, weights: Floats, first_task: int) -> None:
        """Refuse (tasks, n) responses that this loss cannot fit."""

    def probe(self, z: Floats, b: Floats) -> float:
        """Check a derivative that is not known to be right. Returns a curvature to begin with."""
        return self.curvature or 1.0

    @property
    def can_diverge(self) -> bool:
        """Whether some data leave f without a minimum."""
        return type(self).escapes is not ShippedLoss.escapes or type(self).recedes is not ShippedLoss.recedes

    def escapes(self, b: Floats) -> Floats | None:
        """For each row, the sign of the way in which z may go for ever while its loss falls; else 0."""
        return None

    def recedes(self, direction: Floats, b: Floats, weights: Floats, intercept: bool) -> bool:
        """Whether f falls for ever along this (tasks, n) direction of z, with help from an intercept."""
        if (escapes := self.escapes(b)) is None:
            return False
        for along, escape in zip(direction[:, weights > 0], escapes[:, weights > 0], strict=True):
            slack = 1e-9 * np.abs(along).max()
            # The boundary must lie above the rows that may not rise, and below those that may not fall.
            low, high = along[escape <= 0].max(initial=-np.inf), along[escape >= 0].min(initial=np.inf)
            edge = (low if low > -np.inf else high) if intercept else 0.0
            if low <= edge + slack and high >= edge - slack and ((along - edge) * escape).max() > slack:
                return True
        return False

    def mean(self, z: Floats) -> Floats:
        """The prediction on the scale of the responses."""
        return z


class CompiledLoss(ShippedLoss):
    """One that is a sum over rows and tasks, and whose formula stands in the core."""

    @abstractmethod
    def compiled(self) -> core.Loss: ...

    def formula(self, b: Floats, weights: Floats) -> core.Loss:
        return self.compiled()

    def value(self, z: Floats, b: Floats) -> Floats:
        return self.compiled().entrywise(z, b, 0)

    def derivative(self, z: Floats, b: Floats) -> Floats:
        return self.compiled().entrywise(z, b, 1)

    def hessian(self, z: Floats, b: Floats) -> Floats:
        return self.compiled().entrywise(z, b, 2)


class RobustLoss(CompiledLoss):
    """A loss of the residual that is ½r² near zero, and flatter beyond."""

    of_residual, curvature = True, 1.0

    def intercept_guess(self, b: Floats, weights: Floats, offset: Floats | None) -> Floats:
        """Reweighted means, from the weighted median."""
        order = np.argsort(b, axis=-1)
        middle = (np.cumsum(weights[order], axis=-1) < 0.5 * weights.sum()).sum(axis=-1, keepdims=True)
        centre = np.take_along_axis(b, np.take_along_axis(order, middle, -1), -1)
        for _ in range(100):
            slope, gap = self.derivative(centre, b), centre - b
            trust = np.divide(slope, gap, out=np.ones_like(gap), where=gap != 0)
            centre = centre - ((slope * weights).sum(axis=-1) / (trust * weights).sum(axis=-1))[..., None]
        return centre[..., 0]
