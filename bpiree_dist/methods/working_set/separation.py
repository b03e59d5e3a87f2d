"""Recognise a point whose coefficients are on their way to infinity."""

import numpy as np

from bpiree_dist.methods.working_set.quadratic.problem import Term
from bpiree_dist.methods.working_set.solver import Solver
from bpiree_dist.model.arrays import Array, Floats

_CERTAIN = 8.0  # a distance from zero that every diverging fit has passed, on some row, by the time it stops


def diverges(solver: Solver, x: Floats, z: Floats, term: Term, intercept: bool) -> bool:
    """Whether f falls for ever along blocks that the penalty has let go of: all together, or one alone.

    Blocks that never had a penalty may help them, but what those do alone is known before the run.
    """
    columns, datafit = solver.columns, solver.datafit.take(0)
    counted = z[:, datafit.weights > 0]
    if max(np.abs(counted).max(), np.ptp(counted)) < _CERTAIN:
        return False
    sizes = solver.sizes(x[None])[0]
    is_free = term.factor == 0
    let_go = (sizes > 0) & ~is_free & (term.penalty.slope(np.maximum(sizes, 1e-300), term.lam) == 0)
    if not let_go.any():
        return False

    def part(blocks: Array) -> Floats:
        return x * blocks.reshape(-1, len(columns.frame.norm)).repeat(np.diff(columns.frame.starts), axis=1)

    together = columns.combine(part(let_go | is_free))
    if datafit.loss.recedes(together, datafit.responses, datafit.weights, intercept):
        return True
    for task, position in np.argwhere(part(let_go)[:, columns.lead :]):
        alone = np.zeros(z.shape)
        alone[task] = (
            np.sign(x[task, position + columns.lead]) * columns.dense(np.array([position + columns.lead]))[0]
        )
        if datafit.loss.recedes(alone, datafit.responses, datafit.weights, intercept):
            return True
    return False
