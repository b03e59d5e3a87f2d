"""λ_max: the least λ at which no penalised block leaves zero."""

from typing import NamedTuple

import numpy as np

from bpiree_dist.methods.working_set.columns import Columns
from bpiree_dist.methods.working_set.curvatures import Standing
from bpiree_dist.methods.working_set.doubt import in_doubt
from bpiree_dist.methods.working_set.examine import Probes
from bpiree_dist.methods.working_set.hessian import Shape
from bpiree_dist.methods.working_set.jumps import Jump, adjust_jump, find_jumps
from bpiree_dist.methods.working_set.quadratic.problem import Term, block_sizes
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.problem import Problem
from bpiree_dist.penalties.compiled import CompiledPenalty


class Leader(NamedTuple):
    """The first block to enter."""

    lam: float = 0.0
    pull: float = 0.0
    """Its gradient, over its factor."""
    step: float = 1.0
    """Its factor, over its curvature."""


def seek_leader(
    leader: Leader,
    ranks: bool,
    problem: Problem,
    shape: Shape,
    columns: Columns,
    probes: Probes,
    run: slice,
    x: Floats,
    gradient: Floats,
    sums: Floats | None,
) -> tuple[Leader, Floats]:
    """What `examine` is to later scans, this is to the first: it raises the leader, and scores the groups.

    A nonconvex penalty's threshold grows slowly with the column's norm. Without `ranks`, scores are not used.
    """
    frame, penalty, loss = columns.frame, problem.compiled_penalty, problem.loss_of
    useful = np.minimum(gradient, 0.0) if problem.positive else gradient
    by_block = block_sizes(shape.by_block(useful), frame.starts)
    pulls = by_block.max(axis=1) if by_block.shape[1] > 1 else by_block[:, 0]
    curvature = probes.curvatures[run.start] * frame.norm
    if loss.curvature is None and problem.hides_jumps:  # the true loss decides, and needs a start from below
        curvature = curvature * 30.0
    leader = _raise_leader(leader, penalty, pulls.max(axis=0), curvature, frame.factor)
    if not ranks and sums is None:
        return leader, pulls
    heights = frame.factor if penalty.convex else np.sqrt(frame.factor * np.sqrt(frame.factor * frame.norm))
    reach = np.divide(1.0, heights, out=np.zeros(len(heights)), where=heights > 0)
    sets_grid = problem.fold_of(int(probes.weightings[run.start])) == 0
    if sums is not None and sets_grid and loss.convex and reach.any():
        intercept = problem.intercept and not loss.quadratic
        for k in range(len(x)):
            at = probes.standing(problem, run.start + k, x[k], gradient[k], sums[:, k])
            scores = (by_block[k] * reach).ravel()
            lam = _raise_to_true_loss(leader.lam, penalty, columns, shape, at, intercept, scores)
            leader = leader._replace(lam=lam)
    return leader, pulls * reach


def _raise_leader(
    leader: Leader, penalty: CompiledPenalty, pulls: Floats, curvature: Floats, factor: Floats
) -> Leader:
    """Among blocks with these gradients, by the quadratic with this curvature."""
    if leader.lam:
        pulls = np.where(pulls > penalty.thresholds(leader.lam, curvature, factor), pulls, 0.0)
    open_to = ((factor > 0) & (curvature > 0) & (pulls > 0)).nonzero()[0]
    pulls, steps = pulls[open_to] / factor[open_to], factor[open_to] / curvature[open_to]
    while len(pulls):
        best = (pulls * np.sqrt(np.sqrt(steps))).argmax()
        lam = penalty.entry_lam(float(pulls[best]), float(steps[best]))
        leader, pulls[best] = max(leader, Leader(lam, float(pulls[best]), float(steps[best]))), 0.0
        near = (pulls > penalty.thresholds(leader.lam, 1.0 / steps, np.ones(len(steps)))).nonzero()[0]
        near = near[penalty.prox(pulls[near] * steps[near], steps[near], leader.lam) > 0]
        pulls, steps = pulls[near], steps[near]
    return leader


def _raise_to_true_loss(
    lam: float,
    penalty: CompiledPenalty,
    columns: Columns,
    shape: Shape,
    at: Standing,
    intercept: bool,
    scores: Floats,
) -> float:
    """Raise λ until no jump lowers the true F: each time, to where the best one would gain nothing."""
    starts, factor = columns.frame.starts, columns.frame.factor
    jumps: list[Jump] = []
    done = np.zeros(len(scores), bool)
    while lam > 0.0:
        given = columns, shape, at, Term(penalty, lam, factor), intercept
        if not (jumps and (jumps := adjust_jump(*given, jumps[0]))):
            blocks = (doubtful := in_doubt(*given))[~done[doubtful]]
            if not done.any() and len(blocks):  # the likeliest goes first, so that few are left in doubt
                done[likeliest := blocks[[scores[blocks].argmax()]]] = True
                jumps, blocks = find_jumps(*given, likeliest), blocks[~done[blocks]]
            if not jumps:
                jumps, done[:] = find_jumps(*given, blocks), True
                done[[jump.block for jump in jumps[1:]]] = False
            if not jumps:
                break
        group = jumps[0].block % len(factor)
        size = np.array([np.linalg.norm(jumps[0].values - at.x[:, starts[group] : starts[group + 1]])])
        needed = penalty.value(size, lam).item() + jumps[0].gain / factor[group]
        for _ in range(40):  # the penalty grows with λ, but no faster than its square
            ratio = needed / penalty.value(size, lam).item()
            lam *= ratio ** (1.0 if penalty.value(size, 2 * lam) < 2.0001 * needed / ratio else 0.5)
            if abs(ratio - 1.0) < 1e-13:
                break
    return lam
