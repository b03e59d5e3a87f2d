"""F on a fixed set of nonzero rows, where it is smooth, and Newton's steps on it by matrix products."""

from collections.abc import Callable

import numpy as np

from bpiree_dist.kernels.newton import ROUNDING, STRIDE
from bpiree_dist.kernels.penalties import terms_each
from bpiree_dist.methods.working_set.pool import Pool
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.losses import Logistic
from bpiree_dist.model.penalties import penalty_code
from bpiree_dist.model.problem import Problem

_LARGEST_GRAM = 1000
Operator = Callable[[Floats], Floats]


class SmoothPart:
    """Directions are (rows + 1, width) arrays, whose last row is the intercept's."""

    def __init__(
        self, problem: Problem, pool: Pool, responses: Floats, lam: float, x: Floats, intercept: Floats
    ) -> None:
        self._problem, self._pool, self._responses, self._lam = problem, pool, responses, lam
        self._curvature = (problem.loss.curvature or 1.0) * np.append(pool.norm, pool.weights.sum())[:, None]
        self._move_to(x, intercept)

    def residual(self) -> Floats:
        return self._pool.weights * self._problem.loss.derivative(self.prediction, self._responses)

    def settle(self, tolerance: float) -> bool:
        """Take Newton's steps while F falls. Returns whether the gradient came within the tolerance."""
        gram = None
        for _ in range(3):
            free = np.ones((len(self.x) + 1, self.x.shape[1]))
            free[:-1] = self.x != 0 if self._problem.positive else self._length > 0
            free[-1] = self._problem.intercept
            pull = self._correlate(self.residual())
            pull[:-1] += self._across * self.x
            pull *= free
            if (pull**2 / self._curvature).sum(axis=1).max() <= tolerance**2:
                return True
            if (
                gram is None
                and self._pool.is_held
                and 0 < len(self.x) <= min(_LARGEST_GRAM, self._pool.holdable)
            ):
                gram = (self._problem.loss.curvature or 1.0) * self._pool.gram()
            direction = _conjugate_gradients(self._hessian(free), self._preconditioner(gram, free), -pull)
            if not (np.isfinite(direction).all() and self._search_line(direction)):
                break
        return False

    def _move_to(self, x: Floats, intercept: Floats) -> None:
        self.x, self.intercept = x, intercept
        self.prediction = self._pool.combine(x) + intercept[:, None]
        self.loss = float(
            (self._problem.loss.value(self.prediction, self._responses) @ self._pool.weights).sum()
        )
        length, terms, code = (
            np.linalg.norm(x, axis=1),
            np.zeros((3, len(x))),
            penalty_code(self._problem.penalty),
        )
        assert code
        if len(x):
            terms_each(code, self._lam, length, terms)
        value, slope, bend = np.where(length > 0, terms, 0.0) * self._pool.factor
        self.penalty, self._length = float(value.sum()), length[:, None]
        # The penalty's curvature along each row, and across it.
        self._along, self._across = bend[:, None], (slope / np.where(length > 0, length, 1.0))[:, None]

    def _correlate(self, vectors: Floats) -> Floats:
        return np.vstack([self._pool.correlate(vectors), vectors.sum(axis=1)])

    def _hessian(self, free: Floats) -> Operator:
        bend = self._pool.weights * self._problem.loss._bend(self.prediction, self._responses)
        heading = self.x / np.where(self._length > 0, self._length, 1.0)

        def multiply(v: Floats) -> Floats:
            out = self._correlate(bend * (self._pool.combine(v[:-1]) + v[-1][:, None]))
            radial = heading * (heading * v[:-1]).sum(axis=1, keepdims=True)
            out[:-1] += self._along * radial + self._across * (v[:-1] - radial)
            return out * free

        return multiply

    def _preconditioner(self, gram: Floats | None, free: Floats) -> Operator:
        added = self._across * (1.0 - 1.0 / self.x.shape[1])
        diagonal = self._curvature + np.vstack([added, [0.0]])
        if gram is None:
            return lambda v: v / diagonal
        inverse = np.linalg.inv(gram + np.diag((added + 1e-10 * diagonal[:-1])[:, 0]))
        return lambda v: np.vstack([inverse @ v[:-1], v[-1] / diagonal[-1]]) * free

    def _longest_step(self, direction: Floats) -> float:
        roots = np.sqrt(self._curvature)
        allowed = np.abs(np.vstack([self.x, self.intercept]) * roots).max() + STRIDE
        return float(allowed / max(np.abs(direction * roots).max(), allowed))

    def _search_line(self, direction: Floats) -> bool:
        x, intercept, objective = self.x, self.intercept, self.loss + self.penalty
        length = self._longest_step(direction) if isinstance(self._problem.loss, Logistic) else 1.0
        for _ in range(16):
            trial = x + length * direction[:-1]
            if self._problem.positive:
                trial = np.maximum(trial, 0.0)
            trial[((trial * x).sum(axis=1) <= 0) & (self._pool.factor > 0)] = 0.0  # rows stop at zero
            self._move_to(trial, intercept + length * direction[-1])
            if self.loss + self.penalty <= objective * (1.0 + ROUNDING):
                return True
            length /= 3.0
        self._move_to(x, intercept)
        return False


def _conjugate_gradients(multiply: Operator, precondition: Operator, remainder: Floats) -> Floats:
    direction, conjugate = np.zeros_like(remainder), precondition(remainder)
    first = energy = np.vdot(remainder, conjugate)
    for _ in range(40):
        product = multiply(conjugate)
        bend = np.vdot(conjugate, product)
        if not bend > 0.0:
            return direction + 8.0 * conjugate
        direction += energy / bend * conjugate
        remainder = remainder - energy / bend * product
        solved = precondition(remainder)
        previous, energy = energy, np.vdot(remainder, solved)
        if energy <= 1e-3 * first:
            break
        conjugate = solved + energy / previous * conjugate
    return direction
