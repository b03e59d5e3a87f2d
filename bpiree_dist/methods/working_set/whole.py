"""Where A is small, or tall, a worker keeps its Gram matrices for the run, and its columns if they fit."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bpiree_dist.methods.working_set.columns import Columns
from bpiree_dist.methods.working_set.frames import whole_frame
from bpiree_dist.methods.working_set.hessian import Shape
from bpiree_dist.methods.working_set.least_squares import gram_of
from bpiree_dist.methods.working_set.shelf import Shelf
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.problem import Problem
from bpiree_dist.runtime.base import Workspace


def whole_shelf(workspace: Workspace, shape: Shape) -> Shelf:
    """A job's own, which counts what that job reads. The columns are shared, if the budget holds them."""
    matrix = workspace.problem.matrix
    create = partial(Shelf, matrix, np.arange(matrix.shape[1]), parallel=workspace.parallel)
    if not shape.holds_all:
        return create(min(shape.room // 2, matrix.nbytes - 1))
    with workspace.locked("all of A"):
        if "all of A" in workspace.cache:
            return Shelf.of(workspace.cache["all of A"])
        workspace.cache["all of A"] = (shelf := create(1 << 62)).block
    return shelf


def all_of_a(
    workspace: Workspace, shelf: Shelf, weighting: int, on_gram: bool
) -> tuple[Columns, Floats | None]:
    """The frames and Gram matrices serve all tasks and values of λ."""
    problem, cache = workspace.problem, workspace.cache
    groups = np.arange(problem.grouping.count)
    places = problem.grouping.columns_of(groups)

    def under(fold: int) -> tuple[Columns, Floats | None]:
        with workspace.locked(key := ("whole", fold)):
            if key not in cache:
                weights, parallel = problem.weights(fold), workspace.parallel
                if frame := whole_frame(workspace, fold):
                    columns = Columns(shelf, places, frame, 0, parallel)
                else:
                    columns = Columns.measure(problem, shelf, groups, weights, fold, parallel)
                cache[key] = columns.frame, _fold_gram(problem, columns, fold, under) if on_gram else None
        frame, gram = cache[key]
        return Columns(shelf, places, frame, 0, workspace.parallel), gram

    return under(weighting)


def _fold_gram(problem: Problem, columns: Columns, fold: int, under: Callable[[int], Any]) -> Floats:
    """A fold's Gram matrix is that of all rows less that of the rows it leaves out, unless digits go."""
    weights = problem.weights(fold)
    ratios = weights[weights > 0] / problem.weights()[weights > 0]
    if not fold or 2 * len(ratios) < len(weights) or np.ptp(ratios) > 1e-13 * ratios[0]:
        return gram_of(columns, weights)
    whole, whole_gram = under(0)
    gram = gram_of(whole, problem.weights() * (weights == 0))
    shift = (columns.frame.centre - whole.frame.centre) * whole.frame.unit
    gram[:] = ratios[0] * (whole_gram - gram) - problem.total_of(fold) * np.outer(shift, shift)
    if ((gram.diagonal() < 0.25 * whole_gram.diagonal()) & (columns.frame.unit > 0)).any():
        return gram_of(columns, weights)
    scales = columns.frame.unit / np.where(whole.frame.unit > 0, whole.frame.unit, np.inf)
    gram *= np.outer(scales, scales)
    return gram
