"""λ_max: the least λ at which no penalised block leaves zero."""

from typing import NamedTuple

import numpy as np

from bpiree_dist.methods.working_set.columns import Columns
from bpiree_dist.methods.working_set.hessian import Shape
from bpiree_dist.methods.working_set.jumps import Standing, find_jumps
from bpiree_dist.methods.working_set.quadratic.problem import Term
from bpiree_dist.model.arrays import Floats
from bpiree_dist.penalties.compiled import CompiledPenalty


class Leader(NamedTuple):
    """The first block to enter."""

    lam: float = 0.0
    pull: float = 0.0
    """Its gradient, over its factor."""
    step: float = 1.0
    """Its factor, over its curvature."""


def raise_leader(
    leader: Leader, penalty: CompiledPenalty, pulls: Floats, curvature: Floats, factor: Floats
) -> Leader:
    """Among blocks with these gradients, by the quadratic with this curvature."""
    open_to = ((factor > 0) & (curvature > 0) & (pulls > 0)).nonzero()[0]
    pulls, steps = pulls[open_to] / factor[open_to], factor[open_to] / curvature[open_to]
    while len(pulls):
        best = (pulls * np.cbrt(steps)).argmax()
        lam = penalty.entry_lam(float(pulls[best]), float(steps[best]))
        leader, pulls[best] = max(leader, Leader(lam, float(pulls[best]), float(steps[best]))), 0.0
        near = (pulls > penalty.thresholds(leader.lam, 1.0 / steps, np.ones(len(steps)))).nonzero()[0]
        near = near[penalty.prox(pulls[near] * steps[near], steps[near], leader.lam) > 0]
        pulls, steps = pulls[near], steps[near]
    return leader


def raise_to_true_loss(
    lam: float,
    penalty: CompiledPenalty,
    columns: Columns,
    shape: Shape,
    at: Standing,
    intercept: bool,
    likeliest: int,
) -> float:
    """Raise λ until no jump lowers the true F: each time, to where the best one would gain nothing."""
    starts, factor = columns.frame.starts, columns.frame.factor
    only: int | None = likeliest  # it goes first, so that few others are left in doubt
    while lam > 0.0:
        if not (jumps := find_jumps(columns, shape, at, Term(penalty, lam, factor), intercept, only)):
            if only is None:
                break
            only = None
            continue
        only, group = jumps[0].block, jumps[0].block % len(factor)
        size = np.linalg.norm(jumps[0].values - at.x[:, starts[group] : starts[group + 1]], keepdims=True)
        needed = penalty.value(size, lam).item() + jumps[0].gain / factor[group]
        for _ in range(40):  # the penalty grows with λ, but no faster than its square
            ratio = needed / penalty.value(size, lam).item()
            lam *= ratio ** (1.0 if penalty.value(size, 2 * lam) < 2.0001 * needed / ratio else 0.5)
            if abs(ratio - 1.0) < 1e-13:
                break
    return lam
