"""The worker's side of a subproblem: gather a working set, hand it to the core, and measure its points."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from bpiree_dist.core.active_set import ActiveSet
from bpiree_dist.core.cap import Cap
from bpiree_dist.core.continuation import Continuation
from bpiree_dist.core.datafit import Datafit
from bpiree_dist.core.designs.beside import Beside
from bpiree_dist.core.designs.dense import Dense
from bpiree_dist.core.gram_fit import GramFit, SparseGramFit
from bpiree_dist.core.gram_rows import GramRows
from bpiree_dist.core.homing import Homing
from bpiree_dist.core.products import LeastSquares, Products, Weighted
from bpiree_dist.core.prox_newton import ProxNewton
from bpiree_dist.core.search import Search
from bpiree_dist.core.settling import Settling
from bpiree_dist.core.stage import StageSolver
from bpiree_dist.core.targets import NoiseTarget, SizeTarget, Target
from bpiree_dist.losses import datafit as stated
from bpiree_dist.methods.working_set.column_cache import ColumnCache
from bpiree_dist.methods.working_set.job import COLUMNS_SHARE, Assignment, Reached, Settings, SparseResponses
from bpiree_dist.methods.working_set.kept_gram import keep_gram, recall_gram
from bpiree_dist.methods.working_set.measuring import Entries, in_units_of_a, measure_points
from bpiree_dist.methods.working_set.sparse_gram import ROWS_SHARE, borrowed_rows
from bpiree_dist.methods.working_set.standardisation import Standardisation
from bpiree_dist.methods.working_set.summarising import PRICED_ENTRIES, summarise_supports
from bpiree_dist.methods.working_set.view import View
from bpiree_dist.methods.working_set.whole import all_columns, standardised
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.problem import Problem
from bpiree_dist.runtime.base import Workspace

_NONE = np.empty(0, np.int64)
_COLUMNS_A_STAGE = 32  # of a Gram matrix that costs as much as the passes that it saves


def solve_subproblems(
    workspace: Workspace, settings: Settings, jobs: Sequence[Assignment]
) -> tuple[list[Reached], int]:
    """Also returns the bytes of A that were read."""
    common = _common_columns(workspace, settings, jobs)
    replies: list[Reached] = []
    bytes_read = 0
    for together in [jobs] if common is not None else [[job] for job in jobs]:
        room = settings.room if common is not None else together[0].room or settings.room
        with workspace.reserved(room):
            cache = _gather(workspace, settings, together[0].groups, common, room)
            replies += [_solve(workspace, settings, job, cache) for job in together]
            bytes_read += cache.bytes_read
            del cache  # before the next is gathered
    return replies, bytes_read


def _common_columns(workspace: Workspace, settings: Settings, jobs: Sequence[Assignment]) -> Indices | None:
    """The folds of a task want much the same columns, which are gathered once if the jobs' share allows."""
    if len(jobs) == 1 or jobs[0].groups is None or (jobs[0].is_whole and workspace.problem.matrix.resident()):
        return None
    wanted = workspace.problem.grouping.columns_of(np.concatenate([job.groups for job in jobs]))
    union = np.unique(wanted)
    room = min(COLUMNS_SHARE * settings.room, settings.room - max(job.room or 0 for job in jobs))
    fits = workspace.problem.matrix.column_bytes(union).sum() <= room
    return union if fits and len(union) < 0.7 * len(wanted) else None


def _gather(
    workspace: Workspace, settings: Settings, groups: Indices | None, common: Indices | None, room: int
) -> ColumnCache:
    if groups is None:
        return all_columns(workspace, settings.holds_all, room)
    columns = np.sort(workspace.problem.grouping.columns_of(groups)) if common is None else common
    return ColumnCache(workspace, columns, int(COLUMNS_SHARE * room))


def _solve(workspace: Workspace, settings: Settings, job: Assignment, cache: ColumnCache) -> Reached:
    workspace.stop_if_closed()
    problem = workspace.problem
    room = job.room or settings.room
    gram = None
    if job.groups is None:
        groups = np.arange(problem.grouping.count)
        standardisation, gram = standardised(workspace, cache, job.weighting, settings)
        room -= int(ROWS_SHARE * room) * settings.is_gram_sparse
    else:
        groups = job.groups
        standardisation = cache.standardise(groups, job.weighting)
        room -= _held_bytes(problem, job, cache) if cache.block else int(COLUMNS_SHARE * room)
    ids = problem.grouping.columns_of(groups)

    design = cache.design
    places = cache.places(ids)
    has_ones = problem.intercept and not problem.loss_of.quadratic  # under least squares, centring fits it
    if has_ones:
        places = np.append(places, design.n_columns)
        design = Beside(design, Dense(np.ones((design.n_rows, 1), order="F")))
        standardisation = standardisation.with_ones(problem.total_of(job.weighting))
    columns = standardisation.columns(design, places, cache.runner)
    if _own_gram_pays(problem, job, len(ids), room):
        gram = columns.gram(problem.weights(job.weighting))
        room -= gram.nbytes
    allowed = job.allowed and job.allowed.among(ids)
    sum_to = problem.sum_to if job.stages["lam"][0] < np.inf else None  # λ_max is found without it
    view = View.create(problem, columns, standardisation, ids, settings.n_tasks, allowed, sum_to)

    n_usable = len(groups) if job.is_whole else problem.grouping.count
    stepped: list[int] | None = [] if settings.records else None
    with _gram_rows(workspace, settings, job, cache, view, gram) as rows:
        datafit, products = _smooth_part(workspace, job, view, rows, ids)
        active = ActiveSet(datafit, products, room, stepped)
        solver = ProxNewton(active)
        target, cap = _target(problem, job, datafit, solver)
        search = Search(solver, n_usable, settings.seed, cap) if job.stages["effort"].any() else None
        stage = StageSolver(
            solver,
            problem.compiled_penalty,
            tol=settings.tol,
            accuracy=job.accuracy,
            search=search,
            largest_searched=job.largest_searched,
            settling=Settling(solver, has_ones) if job.takes_jumps else None,
            cap=cap,
        )
        continuation = Continuation(
            stage,
            job.stages,
            largest_support=job.largest_support,
            weakest=_NONE if job.weakest is None else job.weakest,
            homing=None if target is None else Homing(stage, target, job.least_lam, job.largest_support),
            mask=view.mask,
        )
        start = _start(job, ids, standardisation, has_ones)
        table, positions, values, tilts = continuation.run(
            *start, job.scales, job.least_losses, job.lam_shares
        )
    if problem.loss_of.quadratic and rows is None and view.augmentation is None:
        keep_gram(workspace, job.weighting, ids, active)
    is_hard = search is not None and search.is_hard
    search_room = _room_lacked(job, search, columns.n_rows * int(table["size"][-1])) if search else None
    del continuation, stage, search, target, cap, solver, active, datafit, products

    in_groups = np.array(stepped or _NONE) % len(standardisation.norm)
    stepped_groups = groups[in_groups[in_groups < len(groups)]]
    if job.to_beat <= table["objective"][-1] < np.inf:
        return Reached(job.start.take(_NONE), None, {}, table["leader"][:0], stepped_groups, search_room)

    reached = Entries(table["size"], positions, values)
    points = in_units_of_a(problem, job, table, reached, standardisation, ids)
    supports = {}
    probes = None
    if isinstance(job.datafit, stated.Datafit):
        outcome = points, table, reached, tilts
        probes = measure_points(problem, job, job.datafit, *outcome, columns, standardisation, ids, room)
        if job.support_entries:
            supports = summarise_supports(
                reached, job.datafit, view, standardisation, is_hard, job.support_entries, problem.l2 or 0.0
            )
    return Reached(points, probes, supports, table["leader"].copy(), stepped_groups, search_room)


def _target(
    problem: Problem, job: Assignment, datafit: Datafit, solver: ProxNewton
) -> tuple[Target | None, Cap | None]:
    """The core's, and the cap that descents must respect. A convex penalty needs its blocks only counted."""
    if job.target is None:
        return None, None
    if job.target.keyword == "noise":
        return NoiseTarget(datafit, job.target.values, problem.is_convex), None
    cap = Cap(solver)
    is_convex = problem.compiled_penalty.is_convex
    return SizeTarget(cap, job.target.values, is_convex), None if is_convex else cap


def _own_gram_pays(problem: Problem, job: Assignment, n_columns: int, room: int) -> bool:
    """That of a fit's allowed columns. Each stage would otherwise take a few passes over them."""
    is_own = job.is_whole and job.groups is not None and job.largest_support >= 0
    is_cheap = n_columns <= _COLUMNS_A_STAGE * (len(job.stages) - 1)
    return is_own and problem.loss_of.quadratic and is_cheap and 32 * n_columns**2 <= room


@contextmanager
def _gram_rows(
    workspace: Workspace,
    settings: Settings,
    job: Assignment,
    cache: ColumnCache,
    view: View,
    gram: Floats | None,
) -> Iterator[GramRows | None]:
    """Those of the whole working set, where the job works on them."""
    if job.groups is None and settings.is_gram_sparse and cache.block:
        with borrowed_rows(workspace, cache.block.values, view.columns, job.weighting) as rows:
            yield rows
    else:
        yield None if gram is None else GramRows(gram)


def _room_lacked(job: Assignment, search: Search, support_entries: int) -> float | None:
    """See `Reached.search_room`. Rivals count only where the support has some, and could be priced."""
    was_not_priced = 0 < job.support_entries < support_entries
    lacks_rivals = (job.lacks_rivals or was_not_priced) and support_entries <= PRICED_ENTRIES
    return search.room_wanted if search.room_wanted or (search.is_hard and lacks_rivals) else None


def _held_bytes(problem: Problem, job: Assignment, cache: ColumnCache) -> int:
    """What the columns take of the job's room. One that is fixed does not pay for those of other jobs."""
    if job.room is None or job.groups is None or not cache.nbytes:
        return cache.nbytes
    return int(problem.matrix.column_bytes(problem.grouping.columns_of(job.groups)).sum())


def _smooth_part(
    workspace: Workspace, job: Assignment, view: View, rows: GramRows | None, ids: Indices
) -> tuple[Datafit, Products]:
    """Where the core gets f and its gradient, and the entries of its Hessian."""
    problem = workspace.problem
    columns, blocks, augmentation, _ = view
    datafit: Datafit
    if isinstance(job.datafit, SparseResponses):
        assert rows is not None
        loss = stated.Datafit(problem.loss_of, np.zeros((1, 1, columns.n_rows)), None, problem.weights())
        datafit = SparseGramFit(columns, blocks, loss.compiled(), augmentation, rows, *job.datafit)
        return datafit, LeastSquares(datafit, rows)
    if rows is not None:
        datafit = GramFit(columns, blocks, job.datafit.compiled(), augmentation, rows)
        return datafit, LeastSquares(datafit, rows)

    offset = None if job.datafit.offset is None else np.ascontiguousarray(job.datafit.offset)
    datafit = Datafit(columns, blocks, job.datafit.compiled(), augmentation, offset)
    if not problem.loss_of.quadratic:
        return datafit, Weighted(datafit)
    return datafit, LeastSquares(datafit, None, *recall_gram(workspace, job.weighting, ids))


def _start(job: Assignment, ids: Indices, standardisation: Standardisation, has_ones: bool) -> Entries:
    """On the working set, whose columns have these numbers in A."""
    start = job.start
    sizes, positions, values = start.table["size"].copy(), start.support, start.values
    if len(positions):
        order = ids.argsort()
        positions = order[ids.searchsorted(positions, sorter=order)]
        unit = standardisation.unit[positions, None]
        values = values / np.where(unit > 0, unit, np.inf)
    if has_ones:  # then the job has one fit
        level = start.intercepts + standardisation.centre[positions] @ start.values
        return Entries(sizes + 1, np.append(positions, len(ids)), np.vstack([values, level]))
    return Entries(sizes, positions, np.ascontiguousarray(values))
