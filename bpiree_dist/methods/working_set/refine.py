"""The worker's side of a refinement: gather each working set, and follow the route on it."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from bpiree_dist.data.matrices.pieces import cut
from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.methods.working_set.columns import Columns, Shelf
from bpiree_dist.methods.working_set.examine import Probes, examine
from bpiree_dist.methods.working_set.hessian import Shape
from bpiree_dist.methods.working_set.kept_gram import Keeper
from bpiree_dist.methods.working_set.least_squares import LeastSquares, LeastSquaresByRows
from bpiree_dist.methods.working_set.points import POINT, SEPARABLE, Points
from bpiree_dist.methods.working_set.prox_newton import ProxNewton
from bpiree_dist.methods.working_set.quadratic.by_rows import OutOfRoom
from bpiree_dist.methods.working_set.quadratic.problem import Term
from bpiree_dist.methods.working_set.route import Route, Stage, follow
from bpiree_dist.methods.working_set.search import PLAIN
from bpiree_dist.methods.working_set.separation import diverges
from bpiree_dist.methods.working_set.solver import Iterate, Solver
from bpiree_dist.methods.working_set.whole import all_of_a
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.problem import Problem
from bpiree_dist.penalties.compiled import CompiledPenalty
from bpiree_dist.runtime.base import Workspace

COLUMNS_SHARE = 0.75  # of a job's memory, the most that holds columns; Gram matrices get the rest
_EXAMINED_ENTRIES = 1 << 16  # of x at a time, since each takes a move and a score
_EXHAUSTED = 6  # of the weakest candidates in the support
_SCOUTING_STRIDE = 4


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
    weakest: Indices | None = None
    """The places in `groups` of the last candidates. Once many enter, so would some that were left out."""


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
            common = Shelf(problem.matrix, union, room, workspace.parallel)
    done = [_run(workspace, shape, job, common) for job in jobs]
    return [reply for reply, _ in done], sum(read for _, read in done) + (common.bytes_read if common else 0)


def _run(workspace: Workspace, shape: Shape, job: Assignment, common: Shelf | None) -> tuple[Refined, int]:
    workspace.stop_if_closed()
    problem, room, gram = workspace.problem, int(COLUMNS_SHARE * shape.room), None
    if job.groups is None:
        groups = np.arange(problem.grouping.count)
        columns, gram, bytes_read = all_of_a(workspace, job.weighting, job.on_gram)
    else:
        groups = job.groups
        shelf = common or Shelf(
            problem.matrix, np.sort(problem.grouping.columns_of(groups)), room, workspace.parallel
        )
        columns = Columns.measure(problem, shelf, groups, job.datafit.weights, workspace.parallel)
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
    return reply, bytes_read if job.groups is None else 0 if common else shelf.bytes_read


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
    reached = _reached(workspace, solver, _start(solver, ids, job.start), job)
    stages, xs, at_rest = zip(*reached, strict=True)
    x, table = xs[0] if len(xs) == 1 else np.concatenate(xs), np.zeros(len(xs) * fits, POINT)
    table["fit"] = np.tile(job.start.table["fit"], len(xs))
    table["lam"], table["wanted"] = np.array([stage[:2] for stage in stages]).repeat(fits, axis=0).T
    held_out, probes = _measure(problem, solver, job, x, table, job.route.takes_jumps and all(at_rest))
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


def _measure(
    problem: Problem, solver: Solver, job: Assignment, x: Floats, table: Array, has_jumped: bool
) -> tuple[Floats, Probes | None]:
    """Fill in the losses, and on all of A the optimality. Gives `held_out`, and the probes for a scan."""
    columns, fits, lams = solver.columns, len(job.start.table), table["lam"].copy()
    is_plain = job.groups is None and not (problem.fold_of(job.weighting) or problem.hides_jumps)
    if is_plain and isinstance(solver, LeastSquares) and (known := solver.measure(x, job.route.tolerance)):
        table["loss"], gradient = known
        probes = Probes(table["fit"] * 0, lams, np.zeros((*x.shape[:2], 1)), np.ones(len(x)), None, None)
        table["optimality"] = _largest_moves(problem, solver, probes, x, gradient, False)
        return np.zeros((len(x), job.start.held_out.shape[1])), None
    datafit = job.datafit
    if len(x) > fits and (fits > 1 or problem.hides_jumps):
        datafit = datafit.take(np.arange(len(x)) % fits)
    z = columns.combine(x.reshape(-1, columns.size)).reshape(*x.shape[:2], -1)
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


def _reached(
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
    return int(np.count_nonzero(x[0][:, positions].any(axis=0))) * len(job.weakest) >= _EXHAUSTED * len(
        positions
    )


def _scouted(
    solver: Solver, x: Floats, job: Assignment, stages: list[Stage], penalty: CompiledPenalty
) -> Iterator[tuple[Stage, Floats, bool]]:
    """No later point would pass its scan, so a few rough ones will do to show what is missing."""
    some = [Stage(stage.lam, False, PLAIN) for stage in stages[::-_SCOUTING_STRIDE][::-1]]
    for stage, point in follow(solver, x, penalty, job.route._replace(stages=some)):
        yield stage, point.x.copy(), False
        if _is_full(solver, job, point.x):
            return


def _largest_moves(
    problem: Problem, solver: Solver, probes: Probes, x: Floats, gradient: Floats, seeks_jumps: bool
) -> Floats:
    columns, largest = solver.columns, np.empty(len(x))
    sums = columns.power_sums(probes.floors(problem)).reshape(3, *x.shape) if seeks_jumps else None
    for run in (run for part in cut(len(x), _EXAMINED_ENTRIES // x[0].size) for run in probes.runs(part)):
        own = x[run], gradient[run], None if sums is None else sums[:, run]
        largest[run] = examine(problem, solver.shape, columns, probes, run, *own).largest
    return largest
