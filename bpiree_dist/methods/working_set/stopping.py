"""How far a working set follows the route: for as long as it can stand for A."""

from collections.abc import Iterator

import numpy as np

from bpiree_dist.methods.working_set.job import Assignment
from bpiree_dist.methods.working_set.quadratic.problem import Term
from bpiree_dist.methods.working_set.route import Stage, follow
from bpiree_dist.methods.working_set.search import PLAIN
from bpiree_dist.methods.working_set.solver import Iterate, Solver
from bpiree_dist.model.arrays import Floats
from bpiree_dist.penalties.compiled import CompiledPenalty
from bpiree_dist.runtime.base import Workspace

_EXHAUSTED = 6  # of the weakest candidates in the support
_SCOUTING_STRIDE = 4


def reached_points(
    workspace: Workspace, solver: Solver, x: Floats, job: Assignment
) -> Iterator[tuple[Stage, Floats, bool]]:
    stages = job.route.stages
    if job.largest_support < 0:
        yield stages[0], x, False
        return
    penalty = workspace.problem.compiled_penalty
    for index, (stage, point) in enumerate(follow(solver, x, penalty, job.route)):
        workspace.stop_if_closed()
        last = stage is stages[-1] or _ends_early(solver, job, stage, point, penalty)
        if stage.wanted or last:
            yield stage, point.x if last else point.x.copy(), stage.wanted and bool(point.at_rest.all())
        if last:
            return
        if stage.wanted and _is_exhausted(solver, job, point.x):
            yield from _scouted(solver, point.x, job, stages[index + 1 :], penalty)
            return


def _ends_early(
    solver: Solver, job: Assignment, stage: Stage, point: Iterate, penalty: CompiledPenalty
) -> bool:
    if _is_full(solver, job, point.x) or (stage.wanted and not point.at_rest.all()):
        return True
    if not (stage.wanted and job.least_losses[0] > -np.inf):
        return False
    term = Term(penalty, stage.lam, solver.per_block(solver.columns.frame.factor))
    return bool((point.objective - term.value(solver.sizes(point.x)) < job.least_losses).all())


def _is_full(solver: Solver, job: Assignment, x: Floats) -> bool:
    return np.count_nonzero(x.any(axis=1), axis=1).max() - solver.columns.lead > job.largest_support


def _is_exhausted(solver: Solver, job: Assignment, x: Floats) -> bool:
    if job.weakest is None:
        return False
    positions = solver.columns.members(job.weakest + solver.columns.lead)[0]
    used = int(np.count_nonzero(x[0][:, positions].any(axis=0)))
    return used * len(job.weakest) >= _EXHAUSTED * len(positions)


def _scouted(
    solver: Solver, x: Floats, job: Assignment, stages: list[Stage], penalty: CompiledPenalty
) -> Iterator[tuple[Stage, Floats, bool]]:
    """No later point would pass its scan, so a few rough ones will do to show what is missing."""
    some = [Stage(stage.lam, False, PLAIN) for stage in stages[::-_SCOUTING_STRIDE][::-1]]
    for stage, point in follow(solver, x, penalty, job.route._replace(stages=some)):
        yield stage, point.x.copy(), False
        if _is_full(solver, job, point.x):
            return
