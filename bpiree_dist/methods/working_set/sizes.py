"""The rules that size each working set, and the memory for its subproblem, as a run goes on."""

import math
from typing import Any

import numpy as np

from bpiree_dist.core.active_set import gram_bytes
from bpiree_dist.core.search import search_bytes
from bpiree_dist.methods.working_set.job import COLUMNS_SHARE
from bpiree_dist.methods.working_set.plan import SUPPORT_BYTES, Plan
from bpiree_dist.methods.working_set.sparse_gram import ROWS_SHARE
from bpiree_dist.methods.working_set.summarising import PRICED_ENTRIES
from bpiree_dist.methods.working_set.supports import KEPT_RIVALS, most_rivals
from bpiree_dist.model.arrays import Floats, Indices

_FEWEST_CANDIDATES = 32
_SPARSE_ACTIVE = 2048  # columns of a sparse A in one Hessian
_HEADROOM = 1.5  # of a budget that is advised, since a fuller search may take a fit through larger supports


def share_of(plan: Plan, jobs: int) -> int:
    """The memory for each of so many subproblems. Fewer jobs than threads take the idle threads' too."""
    return max(plan.runtime.slot_memory, plan.runtime.jobs_memory // jobs)


def _most_room(plan: Plan, jobs: int) -> int:
    """What one of so many subproblems may use. A nonconvex one may have others wait, and take it all."""
    return share_of(plan, jobs) if plan.problem.is_convex else plan.runtime.jobs_memory


def fixed_room(plan: Plan, groups: Indices | None, largest_support: int) -> int | None:
    """All that a nonconvex subproblem on these groups could need, as far as the budget has it."""
    problem = plan.problem
    if problem.is_convex:
        return None
    n, count = problem.matrix.shape
    column_bytes = problem.matrix.nbytes * (not plan.settings.holds_all)
    if groups is not None:
        columns = problem.grouping.columns_of(groups)
        count = len(columns)
        column_bytes = 0 if problem.matrix.resident() else int(problem.matrix.column_bytes(columns).sum())
    group_size = math.ceil(problem.matrix.shape[1] / problem.grouping.count)
    active = min(count, (3 * n + 256) * group_size, 3 * max(largest_support, 0) // 2 + 1024 * group_size)
    if plan.settings.is_gram_sparse:  # so little that threads need not wait for each other
        return int(min(gram_bytes(min(active, _SPARSE_ACTIVE)) / (1 - ROWS_SHARE), plan.runtime.jobs_memory))
    variables = active * (1 if problem.loss_of.quadratic else min(plan.joint_tasks, 32))
    ample = 2 * column_bytes + gram_bytes(variables) + search_bytes(n, count)
    return int(min(ample, plan.runtime.jobs_memory))


def identifiable_size(plan: Plan) -> int:
    """Beyond a support of k columns, where k·log(q/k) = n, the rows cannot tell it from many others."""
    n, q = plan.problem.matrix.shape
    groups = plan.problem.grouping.count
    if math.e * n >= groups:
        return q
    k = float(n)
    for _ in range(8):
        k = n / math.log(groups / k)
    return math.ceil(k * q / groups)


def memory_for_search(plan: Plan, size: int, room: float) -> int:
    """The budget that lets a search on a support of so many columns have this room beside its columns."""
    n, q = plan.problem.matrix.shape
    grouping = plan.problem.grouping
    candidates = plan.usual_candidates + KEPT_RIVALS * most_rivals(size * grouping.count // q)
    columns = q if plan.takes_all else min(5 * size + candidates * q // grouping.count, q)
    column_bytes = 0.0
    if not plan.problem.matrix.resident():
        column_bytes = plan.problem.matrix.nbytes * columns / q / COLUMNS_SHARE
        room = max(room, gram_bytes(_expected_active(size, columns)))
    for_job = 2 * (column_bytes + room)
    for_scan = 4 * SUPPORT_BYTES * plan.fits_each * plan.n_runs * min(n * size, PRICED_ENTRIES)
    return int(_HEADROOM * max(for_job, for_scan, plan.runtime.memory))


def n_candidates(plan: Plan, support_sizes: Indices, waiting: Indices) -> Indices:
    """How many candidates a scan should return for each fit."""
    grouping = plan.problem.grouping
    groups = support_sizes * grouping.count // plan.problem.matrix.shape[1]
    wanted = np.maximum(np.maximum(plan.usual_candidates, 4 * groups), 2 * waiting)
    return np.minimum(wanted, 0 if plan.takes_all else grouping.count)


def enough_candidates(plan: Plan, support_sizes: Indices, violators: Indices, falls: Floats) -> Indices:
    """A convex fit whose λ has only so many times further to fall needs no more candidates than this."""
    groups = support_sizes * plan.problem.grouping.count / plan.problem.matrix.shape[1]
    return np.maximum(plan.usual_candidates, groups * (0.5 + 5 * np.log(falls)) + 6 * violators).astype(
        np.int64
    )


def working_set(plan: Plan, support: Indices, candidates: Indices, waiting: int, jobs: int) -> Indices:
    """The support's groups, those without a penalty, and as many candidates as the budget holds."""
    matrix = plan.problem.matrix
    grouping = plan.problem.grouping
    kept = np.concatenate([grouping.groups_of(support), plan.free_groups])
    if matrix.nbytes > COLUMNS_SHARE * _most_room(plan, jobs) and not matrix.resident():
        candidates = candidates[: max(_fitting(plan, np.unique(kept), candidates, jobs), waiting)]
    if not len(kept) + len(candidates):
        return np.zeros(1, np.int64)  # a subproblem needs a column
    return np.unique(np.concatenate([kept, candidates], dtype=np.int64))


def _fitting(plan: Plan, kept: Indices, candidates: Indices, jobs: int) -> int:
    """How many candidates to take: as many as leave room for a whole Gram matrix, or else just fit."""
    matrix = plan.problem.matrix
    grouping = plan.problem.grouping
    room = _most_room(plan, jobs)
    support = grouping.columns_of(kept)
    ends = grouping.starts_of(candidates)[1:]
    used = matrix.column_bytes(grouping.columns_of(candidates)).cumsum()[ends - 1]
    used += matrix.column_bytes(support).sum()
    fitting = int(used.searchsorted(COLUMNS_SHARE * room, side="right"))
    if fitting < min(_FEWEST_CANDIDATES, len(ends)):
        return len(ends)  # a working set that must be read at each use gains nothing from being small
    with_gram = used + gram_bytes(_expected_active(len(support), ends))
    beside_gram = int(with_gram.searchsorted(room))
    worthwhile = max(_FEWEST_CANDIDATES, 2 * len(kept))  # fewer would soon run out, and cost a pass
    return min(fitting, beside_gram) if beside_gram >= min(worthwhile, len(ends)) else fitting


def largest_support(plan: Plan, size: int, columns: int, ends_path: bool) -> int:
    """A working set that has given this many columns no longer stands for A.

    `ends_path` tells whether the fit's next point will end the path if it has too many nonzeros.
    """
    growth = min((columns - size) // 2, max(plan.problem.matrix.shape[0] // 4, size // 2, 8))
    if not plan.convex and len(plan.goal.lams) > 1:  # one column that is missing spoils all later points
        # The cost of a point goes with the square of its size, and that of a scan with q.
        affordable = math.isqrt(size * size + 40 * plan.problem.matrix.shape[1]) - size
        growth = min(growth, max(affordable, 8), size + 300)
    largest = columns if columns == plan.problem.matrix.shape[1] else size + growth
    is_past_limit = size > plan.largest_answer and not ends_path
    return largest if is_past_limit else min(largest, plan.largest_answer)


def _expected_active(size: int, candidates: Any) -> Any:
    """Of the columns of a support and of so many candidates, not all of which become active."""
    return 1.1 * size + 0.4 * candidates
