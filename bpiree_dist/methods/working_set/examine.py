"""Try the move of every block of some columns, at many points at once."""

import math
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.methods.working_set.columns import Columns
from bpiree_dist.methods.working_set.curvatures import Standing
from bpiree_dist.methods.working_set.hessian import Shape
from bpiree_dist.methods.working_set.jumps import find_jumps
from bpiree_dist.methods.working_set.moves import Levels, Measured, measure
from bpiree_dist.methods.working_set.quadratic.problem import Term
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.problem import Problem


class Probes(NamedTuple):
    """Points to examine. Those under one weighting, and then at one λ, should follow one another."""

    weightings: Indices
    lams: Floats
    residuals: Floats
    """(probes, width, n): the gradient of f in z."""
    curvatures: Floats
    """By which a column's squared norm is multiplied, to measure its moves."""
    datafit: Datafit | None
    predictions: Floats | None
    """These two are there where jumps must be sought on the true loss."""

    @classmethod
    def at(cls, problem: Problem, weighting: int, lams: Floats, datafit: Datafit, z: Floats) -> "Probes":
        sought = (datafit, z) if problem.hides_jumps else (None, None)
        return cls(np.full(len(z), weighting), lams, datafit.gradient(z), datafit.curvature(z), *sought)

    @classmethod
    def join(cls, parts: list["Probes"]) -> "Probes":
        if len(parts) == 1:
            return parts[0]
        *plain, datafits, predictions = zip(*parts, strict=True)
        weightings, lams, residuals, curvatures = map(np.concatenate, plain)
        sought = (
            (None, None) if datafits[0] is None else (Datafit.join(datafits), np.concatenate(predictions))
        )
        return cls(weightings, lams, residuals, curvatures, *sought)

    def runs(self, part: slice) -> Iterator[slice]:
        """Cut a range of probes where the weighting changes, or at λ = 0 the curvature."""
        start, curvatures = part.start, np.where(self.lams[part] > 0, 0.0, self.curvatures[part])
        for _, alike in groupby(zip(self.weightings[part].tolist(), curvatures.tolist(), strict=True)):
            yield slice(start, start := start + len(list(alike)))

    def intercept_moves(self, problem: Problem) -> Floats:
        """Infinite where a residual is not finite: a NaN fails every test, and would pass for rest."""
        pulls = np.sqrt(np.square(self.residuals.sum(axis=2)).sum(axis=1))
        moves = pulls * problem.intercept / np.sqrt(self.curvatures * problem.totals(self.weightings))
        return np.where(pulls < np.inf, moves, np.inf)

    def floors(self, problem: Problem) -> Floats:
        """The loss's `curvature_floor` at each probe, as (probes·width, n), where jumps must be sought."""
        floors = [
            self._datafit(problem, k).curvature_floor(self._z(k))
            for k in range(len(self.lams) * problem.hides_jumps)
        ]
        return np.concatenate(floors) if floors else np.empty(0)

    def standing(self, problem: Problem, probe: int, x: Floats, gradient: Floats, sums: Floats) -> Standing:
        return Standing(self._datafit(problem, probe), self._z(probe), x, gradient, sums)

    def _datafit(self, problem: Problem, probe: int) -> Datafit:
        assert self.datafit is not None
        return self.datafit.take(probe).under(problem.weights(int(self.weightings[probe])))

    def _z(self, probe: int) -> Floats:
        assert self.predictions is not None
        return self.predictions[probe]


def examine(
    problem: Problem,
    shape: Shape,
    columns: Columns,
    probes: Probes,
    run: slice,
    x: Floats,
    gradient: Floats,
    sums: Floats | None,
) -> Measured:
    """Moves and scores by probe and group. x and the gradient are the run's, as (probes, width, columns).

    `sums` are the columns' (3, probes, width, columns) power sums, where jumps must be sought.
    """
    frame, penalty, count = columns.frame, problem.compiled_penalty, len(x)
    levels, is_opening = Levels.at(probes.lams[run], probes.curvatures[run]), not probes.lams[run.start]
    factor = np.where(frame.factor > 0, np.inf, 0.0) if is_opening else frame.factor
    each = 1 if shape.joined else shape.width  # tasks whose blocks are their own count as points
    levels = levels._replace(of_point=levels.of_point.repeat(each))
    points, slopes = (array.reshape(count * each, -1, columns.size) for array in (x, gradient))
    signed = shape.first_signed(columns.lead)
    found = measure(frame, penalty, levels, factor, points, slopes, signed, not problem.hides_jumps)
    if len(found.largest) > count:
        found = Measured(*(array.reshape(count, -1, *array.shape[1:]).max(axis=1) for array in found))
    for k in range(count) if sums is not None and not is_opening else ():
        term = Term(penalty, float(probes.lams[run.start + k]), factor)
        curvature = probes.curvatures[run.start + k]
        at = probes.standing(problem, run.start + k, x[k], gradient[k], sums[:, k])  # type: ignore[index]
        for jump in find_jumps(columns, shape, at, term, problem.intercept and not problem.loss_of.quadratic):
            group = jump.block % len(frame.norm)
            now = x[k, :, frame.starts[group] : frame.starts[group + 1]]
            move = float(np.linalg.norm(jump.values - now)) * math.sqrt(curvature * frame.norm[group])
            found.largest[k] = max(found.largest[k], move)
            if not now.any():
                found.moves[k, group], found.scores[k, group] = move, max(found.scores[k, group], 2.0)
    return found
