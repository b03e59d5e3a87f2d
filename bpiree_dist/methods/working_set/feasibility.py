"""Bounds and a fixed sum hold exactly in the answer, where the core has them to rounding or to `tol`."""

import numpy as np

from bpiree_dist.methods.working_set.points import Points
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.problem import Problem

_ROUNDING = 1e-14


def onto_bounds(problem: Problem, values: Floats, columns: Indices) -> Floats:
    """Scaling takes entries off their bounds by a last digit. `values` are (columns, tasks)."""
    lower, upper = _bounds(problem, columns)
    values = np.where(values >= upper * (1 - _ROUNDING), upper, values)
    return np.where(values <= lower * (1 - _ROUNDING), lower, values)


def with_exact_sums(problem: Problem, points: Points, tol: float) -> Points:
    """At each point that is at rest, the entries on no bound make up what is missing, each by its size."""
    if problem.sum_to is None:
        return points
    lower, upper = _bounds(problem, points.support)
    values = points.values
    owners = points.owners
    is_feature = points.support[:, None] < problem.n_features
    sizes = np.abs(values) * (is_feature & (lower < values) & (values < upper))
    sums, total_sizes = np.zeros((2, len(points.table), values.shape[1]))
    np.add.at(sums, owners, values * is_feature)
    np.add.at(total_sizes, owners, sizes)

    missing = (problem.sum_to - sums) * (points.table["optimality"][:, None] <= tol)
    shares = sizes / np.maximum(total_sizes[owners], 1e-300)
    return points._replace(values=np.clip(values + missing[owners] * shares, lower, upper))


def _bounds(problem: Problem, columns: Indices) -> Floats:
    bounds = problem.bounds_of(columns)
    return np.array([-np.inf, np.inf]) if bounds is None else bounds[:, :, None]
