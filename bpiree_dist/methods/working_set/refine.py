"""The worker's side of a refinement: gather each working set, and follow the route on it."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from bpiree_dist.methods.working_set.columns import Columns
from bpiree_dist.methods.working_set.hessian import Shape
from bpiree_dist.methods.working_set.job import COLUMNS_SHARE, Assignment, Refined
from bpiree_dist.methods.working_set.kept_gram import Keeper
from bpiree_dist.methods.working_set.least_squares import LeastSquares, LeastSquaresByRows
from bpiree_dist.methods.working_set.measuring import measure_points
from bpiree_dist.methods.working_set.points import POINT, Points
from bpiree_dist.methods.working_set.prox_newton import ProxNewton
from bpiree_dist.methods.working_set.quadratic.by_rows import OutOfRoom
from bpiree_dist.methods.working_set.quadratic.problem import Term
from bpiree_dist.methods.working_set.shelf import Shelf
from bpiree_dist.methods.working_set.solver import Solver
from bpiree_dist.methods.working_set.stopping import reached_points
from bpiree_dist.methods.working_set.whole import all_of_a, whole_shelf
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.runtime.base import Workspace


def refine(workspace: Workspace, shape: Shape, jobs: Sequence[Assignment]) -> tuple[list[Refined], int]:
    """`shape.room` is this call's memory. Also returns the bytes of A that were read."""
    problem, room = workspace.problem, int(COLUMNS_SHARE * shape.room)
    grouping, common = problem.grouping, None
    if len(jobs) > 1 and jobs[0].groups is not None:  # the folds of a task want much the same columns
        wanted = grouping.columns_of(np.concatenate([job.groups for job in jobs]))
        union = np.unique(wanted)
        if len(union) < 0.7 * len(wanted) and problem.matrix.column_bytes(union).sum() <= room:
            common = Shelf(problem.matrix, union, room, workspace.parallel)
    done = [_run(workspace, shape, job, common) for job in jobs]
    return [reply for reply, _ in done], sum(read for _, read in done) + (common.bytes_read if common else 0)


def _run(workspace: Workspace, shape: Shape, job: Assignment, common: Shelf | None) -> tuple[Refined, int]:
    workspace.stop_if_closed()
    problem, room, gram = workspace.problem, int(COLUMNS_SHARE * shape.room), None
    if job.groups is None:
        groups, shelf = np.arange(problem.grouping.count), whole_shelf(workspace, shape)
        columns, gram = all_of_a(workspace, shelf, job.weighting, job.on_gram)
    else:
        groups = job.groups
        shelf = common or Shelf(
            problem.matrix, np.sort(problem.grouping.columns_of(groups)), room, workspace.parallel
        )
        columns = Columns.measure(
            problem, shelf, groups, job.datafit.weights, job.weighting, workspace.parallel
        )
        shape = shape._replace(room=shape.room - (shelf.nbytes if shelf.block else room))
    if problem.intercept and not job.datafit.loss.quadratic:  # under least squares, centring fits it
        columns = columns.with_intercept(problem.total_of(job.weighting))
    reply = None
    if job.on_gram:
        reply = _refine(workspace, LeastSquares(columns, job.datafit, shape, gram, job.alone), groups, job)
    elif LeastSquaresByRows.suits(columns, job.datafit, shape):
        with suppress(OutOfRoom):
            reply = _refine(workspace, LeastSquaresByRows(columns, job.datafit, shape), groups, job)
    if reply is None:
        reply = _by_prox_newton(workspace, columns, shape, groups, job)
    return reply, 0 if common else shelf.bytes_read


def _by_prox_newton(
    workspace: Workspace, columns: Columns, shape: Shape, groups: Indices, job: Assignment
) -> Refined:
    if not job.datafit.loss.quadratic:
        return _refine(
            workspace, ProxNewton(columns, job.datafit, shape, workspace.stop_if_closed), groups, job
        )
    keeper = Keeper(workspace, job.weighting, workspace.problem.grouping.columns_of(groups))
    solver = ProxNewton(columns, job.datafit, shape, workspace.stop_if_closed, keeper.recall())
    reply, hessian = _refine(workspace, solver, groups, job), solver.whole_hessian
    if hessian:
        positions, gram = hessian.positions, hessian.quadratic.gram
        del solver, hessian  # they hold the last one that was kept
        keeper.keep(positions, gram)
    return reply


def _refine(workspace: Workspace, solver: Solver, groups: Indices, job: Assignment) -> Refined:
    problem, lead, fits = workspace.problem, solver.columns.lead, len(job.start.table)
    ids = problem.grouping.columns_of(groups)
    reached = reached_points(workspace, solver, _start(solver, ids, job.start), job)
    stages, xs, at_rest = zip(*reached, strict=True)
    x, table = xs[0] if len(xs) == 1 else np.concatenate(xs), np.zeros(len(xs) * fits, POINT)
    table["fit"] = np.tile(job.start.table["fit"], len(xs))
    table["lam"], table["wanted"] = np.array([stage[:2] for stage in stages]).repeat(fits, axis=0).T
    has_jumped = job.route.takes_jumps and all(at_rest)
    held_out, probes = measure_points(problem, solver, job, x, table, has_jumped)
    factor, sizes = solver.per_block(solver.columns.frame.factor), solver.sizes(x).reshape(len(xs), fits, -1)
    terms = (Term(problem.compiled_penalty, stage.lam, factor) for stage in stages)
    table["objective"] = table["loss"] + np.concatenate(list(map(Term.value, terms, sizes)))
    frame, used = solver.columns.frame, x[:, :, lead:].any(axis=1) if x.shape[1] > 1 else x[:, 0, lead:] != 0
    point, position = np.divmod(np.flatnonzero(used), used.shape[1])
    table["size"] = np.bincount(point, minlength=len(x))
    values = x[point, :, position + lead] * frame.unit[position + lead, None]
    intercepts = x[:, :, 0].copy() if lead else np.tile(job.start.intercepts, (len(xs), 1))
    if problem.intercept:
        intercepts -= x @ (frame.centre * frame.unit)
    stepped = solver.stepped() - lead if solver.shape.records else groups[:0]
    return Refined(
        Points(table, intercepts, held_out, ids[position], values), probes, groups[stepped[stepped >= 0]]
    )


def _start(solver: Solver, ids: Indices, start: Points) -> Floats:
    """x on the working set, whose columns have these numbers in A."""
    frame, lead = solver.columns.frame, solver.columns.lead
    x = np.zeros((len(start.table), solver.shape.width, solver.columns.size))
    if len(start.support):
        order = ids.argsort()
        x[start.owners, :, order[ids.searchsorted(start.support, sorter=order)] + lead] = start.values
    if lead:
        x[:, :, 0] = start.intercepts + x @ frame.centre
    if len(start.support):
        x[:, :, lead:] /= np.where(frame.unit > 0, frame.unit, np.inf)[lead:]
    return x
