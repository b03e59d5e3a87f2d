"""The smooth term f, as a function of the predictions z = AX + intercept, a (tasks, n) array."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from bpiree_dist.arrays import Floats
from bpiree_dist.errors import InputError
from bpiree_dist.methods.blockwise.guards import GuardedLoss
from bpiree_dist.model.checks import check_number
from bpiree_dist.model.losses import Cauchy, Huber, Loss, Squared, loss_code
from bpiree_dist.model.problem import Problem

_MOST_DOUBLINGS = 200
_ROUNDING = 1e-14


@dataclass(frozen=True)
class LossTerm:
    loss: Loss
    weights: Floats | None
    b: Floats | None
    """None for a loss of z − b alone. Then "z" is the residual AX − B itself, and B need not travel."""
    curvature: float | None

    @classmethod
    def at_zero(cls, problem: Problem, b: Floats) -> tuple["LossTerm", Floats]:
        """The term, and its z where X = 0."""
        loss, curvature = problem.loss, problem.loss.curvature
        if type(loss) in (Squared, Huber, Cauchy):
            return cls(loss, problem.row_weights, None, curvature), -b
        if loss_code(loss) is None:
            if curvature is not None:
                curvature = check_number(f"{type(loss).__name__}.curvature", curvature, above=0)
            loss = GuardedLoss(loss)
        return cls(loss, problem.row_weights, b, curvature), np.zeros_like(b)

    def value(self, z: Floats) -> float:
        if type(self.loss) is Squared:
            return 0.5 * float(np.vdot(z, self.gradient(z)))
        return float(self.task_values(z).sum())

    def task_values(self, z: Floats) -> Floats:
        values = self.loss.value(z, self._b)
        return values.sum(axis=1) if self.weights is None else values @ self.weights

    def gradient(self, z: Floats) -> Floats:
        """∇f in z, which must not be written to."""
        slopes = z if type(self.loss) is Squared else self.loss.derivative(z, self._b)
        return slopes if self.weights is None else slopes * self.weights

    def is_majorised(self, start: Floats, end: Floats, bound: float) -> bool:
        """Backtracking's test of a step from `start` to `end`, where bound = L‖x⁺ − x̂‖²."""
        before, after = self.value(start), self.value(end)
        if not math.isfinite(after):
            return False
        step, slopes = end - start, self.gradient(start)
        excess = after - before - np.vdot(slopes, step) - 0.5 * bound
        # Near the end rounding drowns the values' test, but not the same test on the gradients.
        return bool(
            excess <= _ROUNDING * (abs(before) + abs(after))
            and np.vdot(self.gradient(end) - slopes, step) <= bound * (1 + _ROUNDING)
        )

    def trial_curvatures(self, last: float) -> Iterable[float]:
        """The known one, or what backtracking tries in turn: a little below the last, and then doublings."""
        if self.curvature is not None:
            return (self.curvature,)
        return (0.9 * last * 2.0**doublings for doublings in range(_MOST_DOUBLINGS))

    def probe(self, z: Floats, name: str) -> float:
        """Check a user's derivative against the value's differences at z, and return the curvature there."""
        if not math.isfinite(self.value(z)):
            raise InputError(f"{name}.value returned infinity at the starting point")
        slopes = self.loss.derivative(z, self._b)
        for width in 10.0 ** np.array([-5, -3, -7, -1, -9, 1, -11, 3, -13, 5, 7]):
            above, below = self.loss.value(z + width, self._b), self.loss.value(z - width, self._b)
            with np.errstate(invalid="ignore", over="ignore"):
                mismatch = np.linalg.norm((above - below) / (2 * width) - slopes)
            if mismatch <= 1e-2 * np.linalg.norm(slopes) or not slopes.any():
                bend = np.abs(self.loss.derivative(z + width, self._b) - slopes).max() / width
                return float(bend) or 1e-6
        raise InputError(f"{name}.derivative is not the derivative of {name}.value")

    def best_shift(self, z: Floats) -> Floats:
        """For each task, the number that minimises f when added to all of z: the null model's intercept."""
        if type(self.loss) is Squared:
            return -np.average(z, axis=1, weights=self.weights)
        return np.array([self._task(task)._search_shift(z[task : task + 1]) for task in range(len(z))])

    def _search_shift(self, z: Floats) -> float:
        from scipy.optimize import minimize_scalar

        start, stride = 0.0, 1.0
        if self.b is None:
            counted = z[0] if self.weights is None else z[0, self.weights > 0]
            start, stride = -float(np.median(counted)), float(np.std(counted)) or 1.0
        with np.errstate(invalid="ignore", over="ignore"):
            found = minimize_scalar(
                lambda shift: self.value(z + (start + shift * stride)), bracket=(0.0, 0.1)
            )
        return start + float(found.x) * stride if found.fun < self.value(z + start) else start

    def _task(self, task: int) -> "LossTerm":
        return self if self.b is None else replace(self, b=self.b[task : task + 1])

    @property
    def _b(self) -> Floats:
        return np.zeros(()) if self.b is None else self.b


def no_step_found() -> InputError:
    return InputError(
        "backtracking found no step that lowers the loss; its derivative must be Lipschitz continuous"
    )
