"""Recognise a fit that has no minimum, because it is on its way to infinity."""

from dataclasses import replace

import numpy as np

from bpiree_dist.core.columns import Columns
from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.losses.recession import find_recession
from bpiree_dist.methods.working_set.standardisation import Standardisation
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.problem import Problem

_CERTAIN = 8.0  # a distance from zero that every diverging fit has passed, on some row, by the time it stops
_ADRIFT = 100.0  # one at which it pays to seek a direction by a fit of its own
_COPIES = 4  # of the columns, while a direction is sought among them
_NEGLIGIBLE = 1e-4  # of a direction's largest coefficient


def diverges(
    problem: Problem,
    datafit: Datafit,
    columns: Columns,
    standardisation: Standardisation,
    ids: Indices,
    used: Indices,
    x: Floats,
    z: Floats,
    lam: float,
    room: int,
) -> bool:
    """Whether f falls for ever along blocks that the penalty has let go of.

    x is (tasks, used), on these ascending positions, and `ids` are the columns' numbers in A. Blocks that
    never had a penalty may help, but what those do alone is known before the run.
    """
    counted = z[:, datafit.weights > 0]
    distance = max(np.abs(counted).max(), np.ptp(counted))
    if distance < _CERTAIN or not len(used):
        return False
    groups = standardisation.starts.searchsorted(used, side="right") - 1
    _, firsts, owners = np.unique(groups, return_index=True, return_inverse=True)
    squares = np.add.reduceat(x * x, firsts, axis=1)
    sizes = np.sqrt(squares.sum(axis=0, keepdims=True) if problem.joins_tasks else squares)[:, owners]
    is_free = standardisation.factor[groups] == 0
    let_go = (sizes > 0) & ~is_free & (problem.compiled_penalty.evaluate(sizes, lam)[1] == 0)
    can_fall, can_rise = np.ones((2, len(used)), bool)  # without end
    if (bounds := problem.bounds_of(ids[used[used < len(ids)]])) is not None:
        can_fall[: bounds.shape[1]], can_rise[: bounds.shape[1]] = np.isinf(bounds)
    is_endless = np.where(x > 0, can_rise, can_fall)
    let_go = let_go & is_endless
    if not let_go.any():
        return False

    def recedes(positions: Indices, direction: Floats) -> bool:
        along = columns.predict(positions, direction)
        return datafit.loss.recedes(along, datafit.responses, datafit.weights, problem.intercept)

    if recedes(used, x * (let_go | (is_free & is_endless))):
        return True
    for task, place in np.argwhere(x * let_go):
        alone = np.zeros((len(x), 1))
        alone[task] = np.sign(x[task, place])
        if recedes(used[place : place + 1], alone):
            return True

    # Where only some rows draw away, as with tied events, x itself never becomes such a direction.
    is_loose = let_go[0] | is_free
    if distance < _ADRIFT or len(x) > 1 or 8 * _COPIES * z.size * is_loose.sum() > room:
        return False
    loose = columns.predict(used[is_loose], np.diag(standardisation.column_norm[used[is_loose]] ** -0.5))
    held = z - columns.predict(used[is_loose], x[:, is_loose])
    rest = replace(datafit, offset=held if datafit.offset is None else held + datafit.offset)
    if (recession := find_recession(rest, loose.T, has_constant=False)) is None:
        return False
    direction = (recession.coefficients[0] / np.abs(recession.coefficients).max())[~is_free[is_loose]]
    is_open = np.where(direction > 0, can_rise[is_loose & ~is_free], can_fall[is_loose & ~is_free])
    if (~is_open & (np.abs(direction) > _NEGLIGIBLE)).any():
        return False
    return bool(np.abs(direction).max() > _NEGLIGIBLE)
