"""The smooth term f, as a function of the predictions z = AX + intercept, a (tasks, n) array."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.methods.blockwise.guards import GuardedLoss
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.checks import check_number
from bpiree_dist.model.losses import Cauchy, Huber, Loss, Squared, loss_code
from bpiree_dist.model.null_fit import null_intercepts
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
        values = self.loss.value(z, self.responses)
        return values.sum(axis=1) if self.weights is None else values @ self.weights

    def gradient(self, z: Floats) -> Floats:
        """∇f in z, which must not be written to."""
        slopes = z if type(self.loss) is Squared else self.loss.derivative(z, self.responses)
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

    def probe(self, z: Floats, name: str) -> float:
        """Check a user's derivative against the value's differences at z, and return the curvature there."""
        if not math.isfinite(self.value(z)):
            raise InputError(f"{name}.value returned infinity at the starting point")
        slopes = self.loss.derivative(z, self.responses)
        for width in 10.0 ** np.array([-5, -3, -7, -1, -9, 1, -11, 3, -13, 5, 7]):
            above, below = (
                self.loss.value(z + width, self.responses),
                self.loss.value(z - width, self.responses),
            )
            with np.errstate(invalid="ignore", over="ignore"):
                mismatch = np.linalg.norm((above - below) / (2 * width) - slopes)
            if mismatch <= 1e-2 * np.linalg.norm(slopes) or not slopes.any():
                bend = np.abs(self.loss.derivative(z + width, self.responses) - slopes).max() / width
                return float(bend) or 1e-6
        raise InputError(f"{name}.derivative is not the derivative of {name}.value")

    def null_intercepts(self, z: Floats) -> Floats:
        """Each task's best constant prediction, given the z of X = 0."""
        if isinstance(self.loss, GuardedLoss):
            tasks = (replace(self, b=row[None]) for row in self.responses)
            return np.array([task._search_constant() for task in tasks])
        weights = np.ones(z.shape[1]) if self.weights is None else self.weights
        return null_intercepts(self.loss, -z if self.b is None else self.b, weights)

    def _search_constant(self) -> float:
        from scipy.optimize import minimize_scalar

        def value(constant: float) -> float:
            return self.value(np.full(self.responses.shape, constant))

        with np.errstate(invalid="ignore", over="ignore"):
            found = minimize_scalar(value, bracket=(0.0, 0.1))
        return float(found.x) if found.fun < value(0.0) else 0.0

    @property
    def responses(self) -> Floats:
        return np.zeros(()) if self.b is None else self.b


def no_step_found() -> InputError:
    return InputError(
        "backtracking found no step that lowers the loss; its derivative must be Lipschitz continuous"
    )
