"""Points as a scan needs them: by their residuals."""

from typing import NamedTuple

import numpy as np

from bpiree_dist.losses.datafit import Datafit, estimated_excess
from bpiree_dist.model.arrays import Floats, Indices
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
    datafit: Datafit | None
    predictions: Floats | None
    """These two are there where jumps must be sought on the true loss."""

    @classmethod
    def at(
        cls, problem: Problem, weighting: int, lams: Floats, roundings: Floats, datafit: Datafit, z: Floats
    ) -> Probes:
        """`datafit` has a problem for each z, or one for all."""
        sought: tuple[Datafit | None, Floats | None] = None, None
        if problem.hides_jumps:
            sought = datafit.take(np.arange(len(z)) % len(datafit.responses)), z
        weightings = np.full(len(z), weighting)
        return cls(weightings, lams, datafit.gradient(z), datafit.curvature(z), roundings, *sought)

    @classmethod
    def join(cls, parts: list[Probes]) -> Probes:
        if len(parts) == 1:
            return parts[0]
        *plain, datafits, predictions = zip(*parts, strict=True)
        weightings, lams, residuals, curvatures, roundings = map(np.concatenate, plain)
        if datafits[0] is None:
            return cls(weightings, lams, residuals, curvatures, roundings, None, None)
        sought = Datafit.join(datafits), np.concatenate(predictions)
        return cls(weightings, lams, residuals, curvatures, roundings, *sought)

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
