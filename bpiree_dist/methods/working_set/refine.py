"""The worker's side of a refinement: gather each lane's pool, and descend on it."""

from collections.abc import Sequence

import numpy as np

from bpiree_dist.methods.working_set.assignment import Assignment, Descent, Refined
from bpiree_dist.methods.working_set.compiled import CompiledRefiner
from bpiree_dist.methods.working_set.divergence import diverges
from bpiree_dist.methods.working_set.pool import Gatherer, Pool, job_memory, pool_memory
from bpiree_dist.methods.working_set.streamed import StreamedRefiner
from bpiree_dist.methods.working_set.trail import POINT, STATUSES, Trail
from bpiree_dist.model.arrays import Indices
from bpiree_dist.model.losses import Logistic
from bpiree_dist.model.problem import Problem
from bpiree_dist.model.status import Status
from bpiree_dist.runtime.base import Workspace


def refine(workspace: Workspace, n_groups: int, jobs: Sequence[Assignment]) -> tuple[list[Refined], int]:
    """Returns each lane's points, and the bytes of A that were read."""
    problem, gatherer = workspace.problem, Gatherer(workspace.problem.matrix)
    memory = job_memory(workspace.slot_memory, workspace.all_jobs_memory, n_groups)
    room, spare = pool_memory(memory), memory // 4

    def compiled_on(columns: Indices) -> CompiledRefiner:
        return CompiledRefiner(problem, gatherer.gather(columns), columns, spare)

    def fits(columns: Indices) -> bool:
        return int(problem.matrix.column_memory(columns).sum()) <= room

    common = None
    if whole := problem.matrix.in_place():
        common = CompiledRefiner(problem, whole, None, spare)
    elif len(jobs) > 1:  # the folds of a task, or tasks on a small matrix, want much the same columns
        wanted = np.concatenate([job.pool for job in jobs])
        union = np.flatnonzero(np.bincount(wanted))
        if 0 < len(union) < 0.6 * len(wanted) and fits(union):
            common = compiled_on(union)
    replies = []
    for job in jobs:
        workspace.stop_if_closed()
        if len(job.responses) == 1 and len(job.pool) and fits(job.pool):
            descent = (common or compiled_on(job.pool)).descend(job)
            gatherer.bytes_read += 8 * len(job.pool) * problem.matrix.shape[0] if whole else 0
        else:
            pool = Pool(problem, gatherer, job.pool, job.fold, room)
            descent = StreamedRefiner(problem, pool, job).descend()
        replies.append(_summarise(problem, gatherer, room, job, descent))
    return replies, gatherer.bytes_read


def _summarise(problem: Problem, gatherer: Gatherer, room: int, job: Assignment, descent: Descent) -> Refined:
    point, position = np.nonzero(descent.xs.any(axis=2))
    points = np.zeros(len(descent.stages), POINT)
    points["lam"], points["wanted"] = job.lams[descent.stages], job.wanted[descent.stages]
    points["loss"], points["objective"] = descent.losses, descent.losses + descent.penalties
    points["size"] = np.bincount(point, minlength=len(points))
    weights = problem.weights(job.fold)
    held_out = problem.held_out_loss(job.fold, descent.predictions, job.responses)
    if isinstance(problem.loss, Logistic):
        for index in range(len(points)):
            if diverges(problem, gatherer, room, job, descent, index):
                points["status"][index] = STATUSES.index(Status.SEPARABLE)
    trail = Trail(points, descent.intercepts, held_out, job.pool[position], descent.xs[point, position])
    residuals = problem.loss.derivative(descent.predictions, job.responses) * weights
    return Refined(trail, residuals, job.pool[descent.stepped])
