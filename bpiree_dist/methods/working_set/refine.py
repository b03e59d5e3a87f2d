"""The worker's side of a refinement: gather each working set, and follow the route on it."""

import threading
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.methods.working_set.columns import Columns, Shelf
from bpiree_dist.methods.working_set.examine import Probes, examine
from bpiree_dist.methods.working_set.hessian import Shape
from bpiree_dist.methods.working_set.least_squares import LeastSquares, LeastSquaresByRows, gram_of
from bpiree_dist.methods.working_set.points import POINT, SEPARABLE, Points
from bpiree_dist.methods.working_set.prox_newton import ProxNewton
from bpiree_dist.methods.working_set.quadratic.problem import Term
from bpiree_dist.methods.working_set.route import Route, Stage, follow
from bpiree_dist.methods.working_set.separation import diverges
from bpiree_dist.methods.working_set.solver import Solver
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.problem import Problem
from bpiree_dist.runtime.base import Workspace

COLUMNS_SHARE = 0.75  # of a job's memory, the most that holds columns; Gram matrices get the rest


class Assignment(NamedTuple):
    """Take some fits from `start` along a route, moving only the working set."""

    weighting: int
    groups: Indices | None
    """The working set, ascending. None is all of A, and then the points are examined here, with no scan."""
    datafit: Datafit
    start: Points
    route: Route
    """One without stages only measures the start."""
    on_gram: bool
    """Whether the whole working set's Gram matrix is made. Several fits can go together only then."""
    alone: bool
    largest_support: int
    """A working set that has given this many columns no longer stands for A, so the route ends there."""
    least_losses: Floats
    """Below these the fits are saturated, and the route ends."""
    given: Datafit | None = None
    """See `Problem.validate`."""


class Refined(NamedTuple):
    points: Points
    """Stage after stage: those that were wanted and reached, and the last."""
    probes: Probes | None
    stepped: Indices


def refine(workspace: Workspace, shape: Shape, jobs: Sequence[Assignment]) -> tuple[list[Refined], int]:
    """`shape.room` is this call's memory. Also returns the bytes of A that were read."""
    problem, room = workspace.problem, int(COLUMNS_SHARE * shape.room)
    grouping, common = problem.grouping, None
    if len(jobs) > 1 and jobs[0].groups is not None:  # the folds of a task want much the same columns
        wanted = grouping.columns_of(np.concatenate([job.groups for job in jobs]))
        if (
            len(union := np.unique(wanted)) < 0.7 * len(wanted)
            and problem.matrix.column_bytes(union).sum() <= room
        ):
            common = Shelf(problem.matrix, union, room)
    done = [_run(workspace, shape, job, common) for job in jobs]
    return [reply for reply, _ in done], sum(read for _, read in done) + (common.bytes_read if common else 0)


def _run(workspace: Workspace, shape: Shape, job: Assignment, common: Shelf | None) -> tuple[Refined, int]:
    workspace.stop_if_closed()
    problem, room, gram = workspace.problem, int(COLUMNS_SHARE * shape.room), None
    if job.groups is None:
        groups, (columns, gram, bytes_read) = np.arange(problem.grouping.count), _all_of_a(workspace, job)
    else:
        groups = job.groups
        shelf = common or Shelf(problem.matrix, np.sort(problem.grouping.columns_of(groups)), room)
        columns = Columns.measure(problem, shelf, groups, job.datafit.weights, workspace.parallel)
        shape = shape._replace(room=shape.room - (shelf.nbytes if shelf.block else room))
    if problem.intercept and not job.datafit.loss.quadratic:  # under least squares, centring fits it
        columns = columns.with_intercept(problem.total_of(job.weighting))
    solver: Solver
    if job.on_gram:
        solver = LeastSquares(columns, job.datafit, shape, gram, job.alone)
    elif job.datafit.loss.quadratic and LeastSquaresByRows.suits(columns, job.datafit, shape):
        solver = LeastSquaresByRows(columns, job.datafit, shape)
    else:
        solver = ProxNewton(columns, job.datafit, shape, workspace.stop_if_closed)
    reply = _refine(workspace, solver, groups, job)
    return reply, bytes_read if job.groups is None else 0 if common else shelf.bytes_read


def _all_of_a(workspace: Workspace, job: Assignment) -> tuple[Columns, Floats | None, int]:
    """A small A and its Gram matrices are kept for the run, for all tasks and values of λ."""
    problem, cache, bytes_read = workspace.problem, workspace.cache, 0
    with cache.setdefault("lock", threading.Lock()):
        if "shelf" not in cache:
            cache["shelf"] = Shelf(problem.matrix, np.arange(problem.matrix.shape[1]), 1 << 62)
            bytes_read = cache["shelf"].bytes_read
        for fold in {0, job.weighting} if job.on_gram and job.weighting else {job.weighting}:
            if ("columns", fold) not in cache:
                groups, weights = np.arange(problem.grouping.count), problem.weights(fold)
                columns = Columns.measure(problem, cache["shelf"], groups, weights, workspace.parallel)
                cache["columns", fold] = (
                    columns,
                    _fold_gram(workspace, columns, fold) if job.on_gram else None,
                )
    return *cache["columns", job.weighting], bytes_read


def _fold_gram(workspace: Workspace, columns: Columns, fold: int) -> Floats:
    """A fold's Gram matrix is that of all rows less that of the rows it leaves out, unless digits go."""
    problem, weights = workspace.problem, workspace.problem.weights(fold)
    ratios = weights[weights > 0] / problem.weights()[weights > 0]
    if not fold or 2 * len(ratios) < len(weights) or np.ptp(ratios) > 1e-13 * ratios[0]:
        return gram_of(columns, weights)
    whole, whole_gram = workspace.cache["columns", 0]
    gram = gram_of(whole, problem.weights() * (weights == 0))
    shift = (columns.frame.centre - whole.frame.centre) * whole.frame.unit
    gram[:] = ratios[0] * (whole_gram - gram) - problem.total_of(fold) * np.outer(shift, shift)
    if ((gram.diagonal() < 1e-3 * whole_gram.diagonal()) & (columns.frame.unit > 0)).any():
        return gram_of(columns, weights)
    scales = columns.frame.unit / np.where(whole.frame.unit > 0, whole.frame.unit, np.inf)
    gram *= np.outer(scales, scales)
    return gram


def _refine(workspace: Workspace, solver: Solver, groups: Indices, job: Assignment) -> Refined:
    problem, columns, start, fits = workspace.problem, solver.columns, job.start, len(job.start.table)
    frame, lead, ids = columns.frame, columns.lead, problem.grouping.columns_of(groups)
    x = np.zeros((fits, solver.shape.width, columns.size))
    if len(start.support):
        order = ids.argsort()
        positions = order[ids.searchsorted(start.support, sorter=order)] + lead
        x[start.owners, :, positions] = start.values
    x[:, :, :lead] = (start.intercepts + x @ frame.centre)[:, :, None]
    x[:, :, lead:] /= np.where(frame.unit > 0, frame.unit, np.inf)[lead:]
    stages, xs = zip(*_reached(workspace, solver, x, job), strict=True)
    x, lams = xs[0] if len(xs) == 1 else np.concatenate(xs), np.repeat([stage.lam for stage in stages], fits)
    datafit = (
        job.datafit if len(xs) == 1 or fits == 1 else job.datafit.take(np.tile(np.arange(fits), len(xs)))
    )
    z = columns.combine(x.reshape(-1, columns.size)).reshape(*x.shape[:2], -1)
    factor, penalty = solver.per_block(frame.factor), problem.compiled_penalty
    table, used = (
        np.zeros(len(x), POINT),
        x[:, :, lead:].any(axis=1) if x.shape[1] > 1 else x[:, 0, lead:] != 0,
    )
    table["fit"], table["lam"], table["loss"] = np.tile(start.table["fit"], len(xs)), lams, datafit.value(z)
    table["wanted"], table["size"] = np.repeat([stage.wanted for stage in stages], fits), used.sum(axis=1)
    sizes = solver.sizes(x).reshape(len(xs), fits, -1)
    charges = [Term(penalty, stage.lam, factor).value(own) for stage, own in zip(stages, sizes, strict=True)]
    table["objective"] = table["loss"] + np.concatenate(charges)
    if datafit.loss.can_diverge:
        for k, point in enumerate(table):
            if diverges(solver, x[k], z[k], Term(penalty, point["lam"], factor), problem.intercept):
                point["status"] = SEPARABLE
    point, position = used.nonzero()
    values = x[point, :, position + lead] * frame.unit[position + lead, None]
    intercepts = x[:, :, 0].copy() if lead else np.tile(start.intercepts, (len(xs), 1))
    if problem.intercept:
        intercepts -= x @ (frame.centre * frame.unit)
    held_out = problem.validate(job.weighting, datafit, z, job.given)
    points = Points(table, intercepts, held_out, ids[position], values)
    probes = Probes.at(
        problem,
        job.weighting,
        lams,
        datafit
        if len(datafit.responses) == len(z) or not problem.hides_jumps
        else datafit.take(np.zeros(len(z), np.int64)),
        z,
    )
    stepped = (
        groups[solver.stepped()[solver.stepped() >= lead] - lead] if solver.shape.records else groups[:0]
    )
    if job.groups is not None:
        return Refined(points, probes, stepped)
    table["optimality"] = _largest_moves(problem, solver, probes, x)
    return Refined(points, None, stepped)


def _reached(
    workspace: Workspace, solver: Solver, x: Floats, job: Assignment
) -> Iterator[tuple[Stage, Floats]]:
    stages = job.route.stages
    if job.largest_support < 0:
        yield stages[0], x
        return
    for stage, point in follow(solver, x, workspace.problem.compiled_penalty, job.route):
        workspace.stop_if_closed()
        last = stage is stages[-1]
        if not last:
            size = np.count_nonzero(point.x.any(axis=1), axis=1).max() - solver.columns.lead
            last = size > job.largest_support or (stage.wanted and not point.at_rest.all())
            if not last and stage.wanted and job.least_losses[0] > -np.inf:
                term = Term(
                    workspace.problem.compiled_penalty,
                    stage.lam,
                    solver.per_block(solver.columns.frame.factor),
                )
                last = bool((point.objective - term.value(solver.sizes(point.x)) < job.least_losses).all())
        if stage.wanted or last:
            yield stage, point.x if last else point.x.copy()
        if last:
            return


def _largest_moves(problem: Problem, solver: Solver, probes: Probes, x: Floats) -> Floats:
    """From the residuals and the columns themselves, so that no rounding in a Gram matrix can hide a move."""
    columns, largest = solver.columns, probes.intercept_moves(problem)
    gradient = columns.correlate(probes.residuals.reshape(-1, probes.residuals.shape[2])).reshape(x.shape)
    sums = columns.power_sums(probes.floors(problem)).reshape(3, *x.shape) if problem.hides_jumps else None
    for run in probes.runs(slice(0, len(x))):
        found = examine(
            problem,
            solver.shape,
            columns,
            probes,
            run,
            x[run],
            gradient[run],
            None if sums is None else sums[:, run],
        )
        largest[run] = np.maximum(largest[run], found.largest)
    return largest
