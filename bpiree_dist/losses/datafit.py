"""A loss together with its responses, offsets and row weights: f as a function of z = AX + intercept."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bpiree_dist.core import losses as core
from bpiree_dist.losses.base import ShippedLoss
from bpiree_dist.model.arrays import Array, Floats, Indices


def estimated_excess(value: Floats | float, gradient: Floats, weights: Floats, curvature: Floats) -> Floats:
    """How far f would fall if every row took Newton's step alone. The cap is for a loss that is straight."""
    squares = (np.square(gradient).sum(axis=-2) / np.where(weights > 0, weights, np.inf)).sum(axis=-1)
    return np.minimum(squares / (2 * curvature), np.abs(value) + squares)


@dataclass(frozen=True)
class Datafit:
    """z, `responses` and `offset` are (..., tasks, n). The leading axes are independent problems."""

    loss: ShippedLoss
    responses: Floats
    offset: Floats | None
    weights: Floats

    @classmethod
    def join(cls, parts: Sequence[Datafit]) -> Datafit:
        """The problems of them all, under the weights of the first."""
        offset = None if parts[0].offset is None else np.concatenate([part.offset for part in parts])
        return replace(parts[0], responses=np.concatenate([part.responses for part in parts]), offset=offset)

    def take(self, problems: Indices | slice | int) -> Datafit:
        offset = None if self.offset is None else self.offset[problems]
        return Datafit(self.loss, self.responses[problems], offset, self.weights)

    def under(self, weights: Floats) -> Datafit:
        return Datafit(self.loss, self.responses, self.offset, weights)

    def less(self, constants: Floats) -> Datafit:
        """With these taken from the responses of each task."""
        return replace(self, responses=self.responses - constants[..., None])

    def held_out(self, z: Floats, scored: Floats, everything: Floats) -> Floats:
        """Each task's mean loss under the weights `scored`, which are some of those of `everything`."""
        if not self.loss.joins_rows:
            rows = scored.nonzero()[0]
            offset = None if self.offset is None else self.offset[..., rows]
            held = Datafit(self.loss, self.responses[..., rows], offset, scored[rows] / scored.sum())
            return held.task_values(z.take(rows, axis=-1))
        # Rows have no loss of their own, so they answer for what they add to that of the others.
        rest = np.maximum(everything - scored, 0.0)
        return (self.under(everything).task_values(z) - self.under(rest).task_values(z)) / scored.sum()

    def task_values(self, z: Floats) -> Floats:
        return self.loss.total(*self._arguments(z))

    def value(self, z: Floats) -> Floats:
        return self.task_values(z).sum(axis=-1)

    def gradient(self, z: Floats) -> Floats:
        return self.loss.gradient(*self._arguments(z))

    def hessian_diagonal(self, z: Floats) -> Floats:
        return self.loss.hessian_diagonal(*self._arguments(z))

    def coupling(self, z: Floats) -> Floats:
        """Of one problem, as the core's `Loss.coupling`."""
        return self.compiled().coupling_at(np.ascontiguousarray(self._arguments(z)[0]))

    def compiled(self) -> core.Loss:
        """The core's loss on these responses and weights. Its z includes any offset."""
        responses = np.ascontiguousarray(self.responses).reshape(-1, *self.responses.shape[-2:])
        formula = self.loss.formula(responses, self.weights)
        if formula is None:
            formula = core.Own(Datafit(self.loss, responses, None, self.weights)._evaluate)
        return formula.bind(self.loss, responses, self.weights, self.floor.reshape(-1))

    def _evaluate(
        self, problem: int, z: Floats, order: int
    ) -> tuple[float, float, Floats | None, Floats | None]:
        """For `core.Own`. A step that is too long may overflow, and then has no derivatives."""
        own = self.take(problem)
        with np.errstate(over="ignore", invalid="ignore"):
            values = own.loss.value(*own._arguments(z)[:2]) * self.weights
            value = float(values.sum())  # pairwise, since a line search must see falls of 1e-15
            magnitude = float(np.abs(values).sum())
        if not np.isfinite(value):
            return value, magnitude, np.zeros(1), np.zeros(1)
        gradient = own.gradient(z) if order else None
        return value, magnitude, gradient, own.hessian_diagonal(z) if order > 1 else None

    def baseline(self, z: Floats) -> Array:
        return self.loss.baseline(*self._arguments(z))

    def curvature(self, z: Floats) -> Floats:
        """The loss's bound on its curvature, or where it has none, the mean curvature at z."""
        if self.loss.curvature is not None:
            return np.full(z.shape[:-2], self.loss.curvature)
        mean = np.abs(self.hessian_diagonal(z)).sum(axis=-1).max(axis=-1) / self.weights.sum()
        return np.maximum(mean, 1e-100)

    @property
    def floor(self) -> Floats:
        """The least that f could be; NaN where that is not known."""
        return self.loss.least_total(self.responses, self.weights).sum(axis=-1)

    def excess(self, z: Floats, value: Floats | float) -> Floats:
        """How far f lies above its floor; judged by Newton's step where that is unknown."""
        if not np.isnan(floor := self.floor).any():
            return np.maximum(value - floor, 0.0)
        return estimated_excess(value, self.gradient(z), self.weights, self.curvature(z))

    def _arguments(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        if self.offset is not None:
            z = z + self.offset
        if self.loss.curvature is None and not self.weights.all():  # a row that is left out may overflow
            z = np.where(self.weights > 0, z, z[..., self.weights.argmax(), None])
        return z, self.responses, self.weights
