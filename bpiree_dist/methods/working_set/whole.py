"""Where A is small, or tall, a worker keeps all its columns and Gram matrices for the length of the run."""

import threading

import numpy as np

from bpiree_dist.methods.working_set.columns import Columns, Shelf
from bpiree_dist.methods.working_set.frames import whole_frame
from bpiree_dist.methods.working_set.least_squares import gram_of
from bpiree_dist.model.arrays import Floats
from bpiree_dist.runtime.base import Workspace


def all_of_a(workspace: Workspace, weighting: int, on_gram: bool) -> tuple[Columns, Floats | None, int]:
    """They serve all tasks and values of λ. Also gives the bytes of A that were read."""
    problem, cache, bytes_read = workspace.problem, workspace.cache, 0
    with cache.setdefault("lock", threading.Lock()):
        if "shelf" not in cache:
            cache["shelf"] = Shelf(
                problem.matrix, np.arange(problem.matrix.shape[1]), 1 << 62, workspace.parallel
            )
            bytes_read = cache["shelf"].bytes_read
        for fold in {0, weighting} if on_gram and weighting else {weighting}:
            if ("columns", fold) not in cache:
                groups, weights = np.arange(problem.grouping.count), problem.weights(fold)
                if frame := whole_frame(workspace, fold):
                    columns = Columns(cache["shelf"], groups, frame, 0, workspace.parallel)
                else:
                    columns = Columns.measure(problem, cache["shelf"], groups, weights, workspace.parallel)
                cache["columns", fold] = (
                    columns,
                    _fold_gram(workspace, columns, fold) if on_gram else None,
                )
    columns, gram = cache["columns", weighting]
    return columns, gram, bytes_read


def _fold_gram(workspace: Workspace, columns: Columns, fold: int) -> Floats:
    """A fold's Gram matrix is that of all rows less that of the rows it leaves out, unless digits go."""
    problem, weights = workspace.problem, workspace.problem.weights(fold)
    ratios = weights[weights > 0] / problem.weights()[weights > 0]
    if not fold or 2 * len(ratios) < len(weights) or np.ptp(ratios) > 1e-13 * ratios[0]:
        return gram_of(columns, weights)
    whole, whole_gram = workspace.cache["columns", 0]
    gram = gram_of(whole, problem.weights() * (weights == 0))
    shift = (columns.frame.centre - whole.frame.centre) * whole.frame.unit
    gram[:] = ratios[0] * (whole_gram - gram) - problem.total_of(fold) * np.outer(shift, shift)
    if ((gram.diagonal() < 1e-3 * whole_gram.diagonal()) & (columns.frame.unit > 0)).any():
        return gram_of(columns, weights)
    scales = columns.frame.unit / np.where(whole.frame.unit > 0, whole.frame.unit, np.inf)
    gram *= np.outer(scales, scales)
    return gram
