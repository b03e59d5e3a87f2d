"""Measure the points that a refinement has reached: their losses, and on all of A their optimality."""

import numpy as np

from bpiree_dist.data.matrices.pieces import cut
from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.methods.working_set.examine import Probes, examine
from bpiree_dist.methods.working_set.job import Assignment
from bpiree_dist.methods.working_set.points import SEPARABLE
from bpiree_dist.methods.working_set.quadratic.problem import Term
from bpiree_dist.methods.working_set.separation import diverges
from bpiree_dist.methods.working_set.solver import Solver
from bpiree_dist.model.arrays import Array, Floats
from bpiree_dist.model.problem import Problem

_EXAMINED_ENTRIES = 1 << 16  # of x at a time, since each takes a move and a score
_COPIES = 8  # of each point's predictions, while it is measured


def measure_points(
    problem: Problem, solver: Solver, job: Assignment, x: Floats, table: Array, has_jumped: bool
) -> tuple[Floats, Probes | None]:
    """Fill in the losses, and on all of A the optimality. Gives `held_out`, and the probes for a scan."""
    if job.groups is not None:
        return _measure(problem, solver, job, x, table, has_jumped)
    if known := None if problem.hides_jumps else solver.measure(x, job.route.tolerance):
        table["loss"], gradient = known
        lams, residuals = table["lam"].copy(), np.zeros((*x.shape[:2], 1))
        probes = Probes(table["fit"] * 0, lams, residuals, np.ones(len(x)), None, None)
        table["optimality"] = _largest_moves(problem, solver, probes, x, gradient, False)
        if not problem.fold_of(job.weighting):
            return np.zeros((len(x), job.start.held_out.shape[1])), None
    each = (_COPIES // 2 if known else _COPIES) * job.datafit.responses.nbytes
    step, held_out = len(job.start.table) * max(1, solver.shape.room // each), []
    for part in (slice(start, start + step) for start in range(0, len(x), step)):
        if known:
            datafit, z = _predict(problem, solver, job, x[part])
            held_out.append(problem.validate(job.weighting, datafit, z, job.given))
        else:
            held_out.append(_measure(problem, solver, job, x[part], table[part], has_jumped)[0])
    return np.concatenate(held_out), None


def _predict(problem: Problem, solver: Solver, job: Assignment, x: Floats) -> tuple[Datafit, Floats]:
    datafit, fits = job.datafit, len(job.start.table)
    if len(x) > fits and (fits > 1 or problem.hides_jumps):
        datafit = datafit.take(np.arange(len(x)) % fits)
    return datafit, solver.columns.combine(x.reshape(-1, x.shape[2])).reshape(*x.shape[:2], -1)


def _measure(
    problem: Problem, solver: Solver, job: Assignment, x: Floats, table: Array, has_jumped: bool
) -> tuple[Floats, Probes | None]:
    """From the residuals."""
    columns, lams, (datafit, z) = solver.columns, table["lam"].copy(), _predict(problem, solver, job, x)
    table["loss"], factor = datafit.value(z), solver.per_block(columns.frame.factor)
    for k in range(len(x)) if datafit.loss.can_diverge else ():
        if diverges(solver, x[k], z[k], Term(problem.compiled_penalty, lams[k], factor), problem.intercept):
            table["status"][k] = SEPARABLE
    probes = Probes.at(problem, job.weighting, lams, datafit, z)
    held_out = problem.validate(job.weighting, datafit, z, job.given)
    if job.groups is not None:
        return held_out, probes
    gradient = columns.correlate(probes.residuals.reshape(-1, z.shape[2])).reshape(x.shape)
    moves = _largest_moves(problem, solver, probes, x, gradient, problem.hides_jumps and not has_jumped)
    table["optimality"] = np.maximum(moves, probes.intercept_moves(problem))
    return held_out, None


def _largest_moves(
    problem: Problem, solver: Solver, probes: Probes, x: Floats, gradient: Floats, seeks_jumps: bool
) -> Floats:
    columns, largest = solver.columns, np.empty(len(x))
    sums = columns.power_sums(probes.floors(problem)).reshape(3, *x.shape) if seeks_jumps else None
    for run in (run for part in cut(len(x), _EXAMINED_ENTRIES // x[0].size) for run in probes.runs(part)):
        own = x[run], gradient[run], None if sums is None else sums[:, run]
        largest[run] = examine(problem, solver.shape, columns, probes, run, *own).largest
    return largest
