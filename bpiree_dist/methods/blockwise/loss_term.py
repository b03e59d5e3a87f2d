"""The smooth term f, as a function of the predictions z = AX + intercept, a (tasks, n) array."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.losses.base import ShippedLoss
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.problem import Problem
from bpiree_dist.model.response import Response

_MOST_DOUBLINGS = 200
_ROUNDING = 1e-14


@dataclass(frozen=True)
class LossTerm:
    loss: ShippedLoss
    weights: Floats | None
    b: Floats | None
    """None for a loss of z − b alone. Then "z" is the residual AX − B itself, and B need not travel."""
    curvature: float | None

    @classmethod
    def at_zero(cls, problem: Problem, response: Response) -> tuple[LossTerm, Floats]:
        """The term, and its z where X = 0."""
        loss, tasks = problem.loss_of, response.n_tasks
        if loss.joins_rows or loss.joins_tasks:
            raise InputError(f"only the default method, WorkingSet, takes {problem.loss!r}")
        datafit = response.datafit(loss, problem.weights(), 0, tasks, tasks).take(0)
        b, offset = datafit.responses, datafit.offset
        if loss.of_residual:
            return cls(loss, problem.row_weights, None, loss.curvature), -b
        return cls(loss, problem.row_weights, b, loss.curvature), np.zeros_like(b) + (
            0.0 if offset is None else offset
        )

    def value(self, z: Floats) -> float:
        if self.loss.quadratic:
            return 0.5 * float(np.vdot(z, self.gradient(z)))
        return float(self.task_values(z).sum())

    def task_values(self, z: Floats) -> Floats:
        values = self.loss.value(z, self.responses)
        return values.sum(axis=1) if self.weights is None else values @ self.weights

    def gradient(self, z: Floats) -> Floats:
        """∇f in z, which must not be written to."""
        slopes = z if self.loss.quadratic else self.loss.derivative(z, self.responses)
        return slopes if self.weights is None else slopes * self.weights

    def is_majorised(self, start: Floats, end: Floats, bound: float) -> bool:
        """Backtracking's test of a step from `start` to `end`, where bound = L‖x⁺ − x̂‖²."""
        if self.curvature is not None:
            return True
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

    def overflows(self, z: Floats) -> bool:
        """Only a loss without a bound on its curvature can."""
        return self.curvature is None and not math.isfinite(self.value(z))

    def trial_curvatures(self, last: float) -> Iterable[float]:
        """The known one, or what backtracking tries in turn: a little below the last, and then doublings."""
        if self.curvature is not None:
            return (self.curvature,)
        return (0.9 * last * 2.0**doublings for doublings in range(_MOST_DOUBLINGS))

    def null_intercepts(self, z: Floats) -> Floats:
        """Each task's best constant prediction, or one near it, given the z of X = 0."""
        weights = np.ones(z.shape[1]) if self.weights is None else self.weights
        if self.b is None:
            return self.loss.intercept_guess(-z, weights, None)
        return self.loss.intercept_guess(self.b, weights, z if z.any() else None)

    def references(self, z: Floats, intercept: bool) -> dict[str, Any]:
        """The `null_losses` and `least_losses` of a solution, given the z of X = 0."""
        weights = np.ones(z.shape[1]) if self.weights is None else self.weights
        with np.errstate(over="ignore", invalid="ignore"):  # the run itself names that
            null_loss = self.value(z + self.null_intercepts(z)[:, None] if intercept else z)
        least_loss = self.loss.least_total(z if self.b is None else self.b, weights).sum()
        return {"null_losses": np.array([null_loss]), "least_losses": np.array([least_loss])}

    @property
    def responses(self) -> Floats:
        return np.zeros(()) if self.b is None else self.b


def no_step_found() -> InputError:
    return InputError(
        "backtracking found no step that lowers the loss; its derivative must be Lipschitz continuous"
    )
