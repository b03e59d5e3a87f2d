"""Recognise a logistic point whose coefficients are on their way to infinity."""

import numpy as np

from bpiree_dist.methods.working_set.assignment import Assignment, Descent
from bpiree_dist.methods.working_set.pool import Gatherer, Pool
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.problem import Problem
from bpiree_dist.model.separation import is_separable

_CERTAIN = 8.0  # a margin that every diverging fit has passed, on some row, by the time it stops


def diverges(
    problem: Problem, gatherer: Gatherer, room: int, job: Assignment, descent: Descent, index: int
) -> bool:
    """Whether entries that the penalty has let go of separate the classes, all together or one alone."""
    counted = problem.weights(job.fold) > 0
    classes = job.responses[:, counted]
    if (descent.predictions[index][:, counted] * classes).max() < _CERTAIN:
        return False
    used = np.flatnonzero(descent.xs[index].any(axis=1))
    x, columns = descent.xs[index, used], job.pool[used]
    slopes = problem.penalty.weight(x / descent.units[used, None], job.lams[descent.stages[index]])
    loose = slopes[:, 0] * problem.factors(columns) == 0
    if not loose.any():
        return False
    x, together = x[loose], np.zeros_like(classes) + descent.intercepts[index][:, None]
    for part, block in Pool(problem, gatherer, columns[loose], job.fold, room).blocks():
        together += block.combine(x[part].T)[:, counted]
        for position, task in np.argwhere(x[part]):
            column = block.take(np.array([position])).dense()[counted, 0]
            if _separates_alone(column * np.sign(x[part][position, task]), classes[task], problem.intercept):
                return True
    return any(map(is_separable, together, classes))


def _separates_alone(direction: Floats, classes: Floats, intercept: bool) -> bool:
    return is_separable(direction - direction[classes < 0].max() if intercept else direction, classes)
