"""Points as a scan needs them: by their residuals."""

from typing import Any, NamedTuple

import numpy as np

from bpiree_dist.core.continuation import POINT
from bpiree_dist.losses.datafit import Datafit, estimated_excess
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.problem import Problem


class Probes(NamedTuple):
    """Those of one fit follow one another, and so should those under one weighting."""

    weightings: Indices
    lams: Floats
    residuals: Floats
    """(probes, tasks, n): the gradient of f in z."""
    curvatures: Floats
    """By which a column's squared norm is multiplied, to measure its moves."""
    roundings: Floats
    """Moves below these may be rounding error."""
    stiffnesses: Floats
    tilts: Floats
    """Of a fixed sum, as in the core's `Augmentation`. The second is (probes, tasks)."""
    datafit: Datafit | None
    predictions: Floats | None
    """These two are there where jumps must be sought on the true loss."""

    @classmethod
    def at(
        cls, problem: Problem, weighting: int, reached: Array, tilts: Floats, datafit: Datafit, z: Floats
    ) -> Probes:
        """`reached` is of the core's `POINT`. `datafit` has a problem for each z, or one for all."""
        sought: tuple[Datafit | None, Floats | None] = None, None
        if problem.hides_jumps:
            sought = datafit.take(np.arange(len(z)) % len(datafit.responses)), z
        return cls(
            np.full(len(z), weighting),
            reached["lam"].copy(),
            datafit.gradient(z),
            datafit.curvature(z),
            reached["rounding"].copy(),
            reached["stiffness"].copy(),
            tilts,
            *sought,
        )

    @classmethod
    def opening(cls, problem: Problem, weighting: int, datafit: Datafit, z: Floats) -> Probes:
        """At an infinite λ, where λ_max is sought."""
        points = np.zeros(len(z), POINT)
        points["lam"] = np.inf
        return cls.at(problem, weighting, points, np.zeros(z.shape[:2]), datafit, z)

    @classmethod
    def join(cls, parts: list[Probes]) -> Probes:
        if len(parts) == 1:
            return parts[0]
        *plain, datafits, predictions = zip(*parts, strict=True)
        fields: list[Any] = list(map(np.concatenate, plain))
        if datafits[0] is None:
            return cls._make([*fields, None, None])
        return cls._make([*fields, Datafit.join(datafits), np.concatenate(predictions)])

    def runs(self) -> list[slice]:
        """The stretches under one weighting."""
        starts = [0, *((self.weightings[1:] != self.weightings[:-1]).nonzero()[0] + 1).tolist()]
        return list(map(slice, starts, [*starts[1:], len(self.weightings)], strict=True))

    def estimated_excess(self, problem: Problem, losses: Floats) -> Floats:
        weights = np.array([problem.weights(weighting) for weighting in self.weightings.tolist()])
        return estimated_excess(losses, self.residuals, weights, self.curvatures)

    def intercept_moves(self, problem: Problem) -> Floats:
        """Infinite where a residual is not finite: a NaN fails every test, and would pass for rest."""
        pulls = np.sqrt(np.square(self.residuals.sum(axis=2)).sum(axis=1))
        moves = pulls * problem.intercept / np.sqrt(self.curvatures * problem.totals(self.weightings))
        return np.where(pulls < np.inf, moves, np.inf)
