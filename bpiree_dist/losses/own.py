"""A user's own loss, wrapped so that a wrong return value is an error that names the function."""

from typing import Any

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.losses.base import Loss, ShippedLoss
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.checks import check_number, check_returned


def as_shipped(loss: Loss) -> ShippedLoss:
    """A subclass of a shipped loss may compute anything, so it is wrapped too."""
    return loss if isinstance(loss, ShippedLoss) and type(loss) in loss.named.values() else OwnLoss(loss)


class OwnLoss(ShippedLoss):
    """The user's functions get copies of one shape, so one that works in place does no harm."""

    def __init__(self, loss: Loss) -> None:
        self._loss, self._name = loss, type(loss).__name__
        bound = loss.curvature
        if isinstance(loss, ShippedLoss) and (loss.joins_rows or loss.joins_tasks):
            raise InputError(f"{self._name} cannot be used: a loss of your own must work entry by entry")
        vars(self).update(
            convex=loss.convex,
            averaged=loss.averaged,
            curvature=None if bound is None else check_number(f"{self._name}.curvature", bound, above=0),
            name=loss.name if isinstance(loss, ShippedLoss) else None,
            labels=loss.labels if isinstance(loss, ShippedLoss) else 0,
        )
        hessian = getattr(type(loss), "hessian", None)
        self._has_hessian = callable(hessian) and not hessian.__module__.startswith("bpiree_dist.losses")

    def value(self, z: Floats, b: Floats) -> Floats:
        return self._call("value", z, b, may_overflow=self.curvature is None)  # a trial step may be too long

    def derivative(self, z: Floats, b: Floats) -> Floats:
        return self._call("derivative", z, b)

    def hessian(self, z: Floats, b: Floats) -> Floats:
        if self._has_hessian:
            return self._call("hessian", z, b)
        typical = np.abs(z - b).mean(axis=-1, keepdims=True)
        width = 1e-5 * np.minimum(typical, 1.0) + 1e-10 * (np.abs(z) + typical) + 1e-100
        return (self.derivative(z + width, b) - self.derivative(z - width, b)) / (2 * width)

    def least_total(self, b: Floats, weights: Floats) -> Floats:
        return np.full(b.shape[:-1], np.nan)

    @property
    def can_diverge(self) -> bool:
        return isinstance(self._loss, ShippedLoss) and self._loss.can_diverge

    def escapes(self, b: Floats) -> Floats | None:
        return self._loss.escapes(b) if isinstance(self._loss, ShippedLoss) else None

    def check(self, b: Floats, weights: Floats, first_task: int) -> None:
        if isinstance(self._loss, ShippedLoss):
            self._loss.check(b, weights, first_task)

    def mean(self, z: Floats) -> Floats:
        return self._loss.mean(z) if isinstance(self._loss, ShippedLoss) else z

    def intercept_guess(self, b: Floats, weights: Floats, offset: Floats | None) -> Floats:
        from scipy.optimize import minimize_scalar

        def total(constant: float, task: tuple[int, ...]) -> float:
            z = constant + (np.zeros(b.shape[-1]) if offset is None else offset[task])
            return float(self.total(z[None], b[task][None], weights)[0])

        guesses = np.zeros(b.shape[:-1])
        for task in np.ndindex(guesses.shape):
            with np.errstate(invalid="ignore", over="ignore"):
                found = minimize_scalar(total, bracket=(0.0, 0.1), args=(task,))
            guesses[task] = found.x if found.fun < total(0.0, task) else 0.0
        return guesses

    def probe(self, z: Floats, b: Floats) -> float:
        """Check the derivatives against differences, at z and a little downhill. Returns the curvature."""
        if not np.isfinite(self.value(z, b)).all():
            raise InputError(f"{self._name}.value returned infinity at the starting point")
        bends = self._checked_bends(z, b)
        if self._has_hessian and self.hessian(z, b).sum() < 0.5 * bends.sum():  # steps would overshoot
            raise InputError(f"{self._name}.hessian is far below the derivative of {self._name}.derivative")
        if curvature := float(np.abs(bends).max()):  # z = 0 hides many a slip
            self._checked_bends(z - np.clip(0.1 * self.derivative(z, b) / curvature, -0.1, 0.1), b)
        return curvature or 1e-6

    def _checked_bends(self, z: Floats, b: Floats) -> Floats:
        slopes = self.derivative(z, b)
        for width in 10.0 ** np.array([-5, -3, -7, -1, -9, 1, -11, 3, -13, 5, 7]):
            with np.errstate(invalid="ignore", over="ignore"):
                differences = (self.value(z + width, b) - self.value(z - width, b)) / (2 * width)
                mismatch = np.linalg.norm(differences - slopes)
            if mismatch <= 1e-2 * np.linalg.norm(slopes) or not (slopes.any() or mismatch > 1e-6):
                return (self.derivative(z + width, b) - slopes) / width
        raise InputError(f"{self._name}.derivative is not the derivative of {self._name}.value")

    def _call(self, name: str, z: Floats, b: Floats, may_overflow: bool = False) -> Floats:
        given: Any = np.array(np.broadcast_arrays(z, b))
        flat = given.reshape(2, -1, given.shape[-1])
        with np.errstate(over="ignore"):
            result = getattr(self._loss, name)(*flat)
        shape = flat.shape[1:]
        return check_returned(self._loss, name, result, shape, may_overflow=may_overflow).reshape(
            given.shape[1:]
        )
