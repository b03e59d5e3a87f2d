"""Where the working set is all of A, a worker keeps what serves every task and value of λ."""

import numpy as np

from bpiree_dist.methods.working_set.column_cache import ColumnCache
from bpiree_dist.methods.working_set.job import Settings
from bpiree_dist.methods.working_set.standardisation import Standardisation, left_by_scans
from bpiree_dist.model.arrays import Floats
from bpiree_dist.runtime.base import Workspace


def all_columns(workspace: Workspace, is_held: bool, room: int) -> ColumnCache:
    """A job's own cache, which counts what it reads. The columns are shared, if the budget holds them."""
    matrix = workspace.problem.matrix
    columns = np.arange(matrix.shape[1])
    if not is_held:
        return ColumnCache(workspace, columns, min(room // 2, matrix.nbytes - 1))
    with workspace.locked("all of A"):
        cache = ColumnCache(workspace, columns, 1 << 62, workspace.cache.get("all of A"))
        workspace.cache["all of A"] = cache.block
    return cache


def standardised(
    workspace: Workspace, cache: ColumnCache, weighting: int, settings: Settings
) -> tuple[Standardisation, Floats | None]:
    """All of A under this weighting; and its Gram matrix, if the subproblems work on the whole of that."""
    with workspace.locked(key := ("whole", weighting)):
        if key in workspace.cache:
            return workspace.cache[key]
        groups = np.arange(workspace.problem.grouping.count)
        own = left_by_scans(workspace, weighting) or cache.standardise(groups, weighting)
        gram = None
        if settings.on_gram and not settings.is_gram_sparse:
            gram = _fold_gram(workspace, cache, own, weighting, settings)
        if settings.keeps_grams or not weighting:
            workspace.cache[key] = own, gram
    return own, gram


def _fold_gram(
    workspace: Workspace, cache: ColumnCache, own: Standardisation, weighting: int, settings: Settings
) -> Floats:
    """A fold's Gram matrix is that of all rows less that of the rows it leaves out, unless digits go."""
    problem = workspace.problem
    places = problem.grouping.columns_of(np.arange(problem.grouping.count))

    def gram_of(standardisation: Standardisation, weights: Floats) -> Floats:
        return standardisation.columns(cache.design, places, cache.runner).gram(weights)

    weights = problem.weights(weighting)
    ratios = weights[weights > 0] / problem.weights()[weights > 0]
    if not weighting or 2 * len(ratios) < len(weights) or np.ptp(ratios) > 1e-13 * ratios[0]:
        return gram_of(own, weights)
    whole, whole_gram = standardised(workspace, cache, 0, settings)
    assert whole_gram is not None
    gram = gram_of(whole, problem.weights() * (weights == 0))
    shift = (own.centre - whole.centre) * whole.unit
    gram[:] = ratios[0] * (whole_gram - gram) - problem.total_of(weighting) * np.outer(shift, shift)
    if ((gram.diagonal() < 0.25 * whole_gram.diagonal()) & (own.unit > 0)).any():
        return gram_of(own, weights)
    scales = own.unit / np.where(whole.unit > 0, whole.unit, np.inf)
    gram *= np.outer(scales, scales)
    return gram
