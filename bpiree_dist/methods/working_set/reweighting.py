"""The paper's step: replace h by its tangent, and solve the weighted lasso that is left."""

from functools import cache

import numpy as np

from bpiree_dist.methods.working_set.quadratic.problem import Quadratic, Term, block_sizes
from bpiree_dist.model.arrays import Array, Floats
from bpiree_dist.penalties import L1
from bpiree_dist.penalties.compiled import CompiledPenalty


@cache
def lasso() -> CompiledPenalty:
    return L1().compiled()


def tangent(term: Term, sizes: Floats) -> Term:
    """The weighted lasso that lies above the penalty, and touches it at blocks of these sizes."""
    scaled = (term.factor > 0) & (term.factor < np.inf)
    return Term(lasso(), 1.0, term.factor * np.where(scaled, term.penalty.slope(sizes, term.lam), 1.0))


def minimise(
    quadratic: Quadratic, x: Floats, linear: Floats, term: Term, tolerance: Floats | float, **flags: bool
) -> tuple[Floats, Array]:
    """As `Quadratic.minimise`. Where the kernels know only a table of h, reweighting with h′ finishes."""
    if term.penalty.is_exact:
        return quadratic.minimise(x, linear, term, tolerance, **flags)
    if flags.pop("anchored", False):
        linear = linear - x @ quadratic.gram
    objective, at_rest = quadratic.minimise(x, linear, term, tolerance, **flags)
    sizes, flags = block_sizes(x, quadratic.starts), flags | {"swaps": False}
    for _ in range(200):
        before, line = x.copy(), tangent(term, sizes)
        objective, at_rest = quadratic.minimise(x, linear, line, tolerance, **flags)
        sizes = block_sizes(x, quadratic.starts)
        if np.array_equal(x, before):
            break
    return objective - line.value(sizes) + term.value(sizes), at_rest
