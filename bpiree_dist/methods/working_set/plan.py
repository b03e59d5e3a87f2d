"""The sizes of working sets and batches. They follow from the problem's shape, unless the budget binds.

Where F is not convex, the route decides the minimum. Nothing that shapes a route then depends on the threads,
the workers or the number of tasks.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from bpiree_dist.core.active_set import gram_bytes
from bpiree_dist.core.search import Effort, search_bytes
from bpiree_dist.errors import InputError
from bpiree_dist.methods.working_set.job import COLUMNS_SHARE, Settings
from bpiree_dist.methods.working_set.summarising import PRICED_ENTRIES
from bpiree_dist.methods.working_set.supports import KEPT_RIVALS, most_rivals
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.memory import format_bytes
from bpiree_dist.model.problem import Goal, Problem
from bpiree_dist.model.response import Response
from bpiree_dist.model.spill import NEGLIGIBLE
from bpiree_dist.runtime.base import Runtime

DEFAULT_TOLERANCE = 1e-8
_FEWEST_CANDIDATES = 32
_SMALL = 1 << 20  # a pass over this many entries of A costs less than handling a scan
_FIT_OVERHEAD = 2e7  # multiplications that BLAS does while a fit's job and gradients are made ready
_AMPLE_BATCH = 256  # with this many residuals, a scan runs at the full speed of BLAS
_COPIES = 4  # of each residual while it travels from a subproblem to a scan
_STACK_BYTES = 1 << 20  # of x, for the fits of one compiled call
_MOST_PROBES = 128  # of one fit in one scan
_SUPPORT_SHARE = 32  # bytes of the coordinator's for each number of a support on its way to a scan
_HEADROOM = 1.5  # of a budget that is advised, since a fuller search may take a fit through larger supports
_BUNDLES = 8  # that a support may have, however many the rows
_MOST_SEARCHES = 7
_MOST_SEARCHES_ON_PATH = 3
_LAST_INDEX = (1 << 31) - 1
_STREAMED = 256 << 20  # bytes, beyond which a second reading of A costs less than the memory for a copy


class Plan:
    """What is settled before a run, and the rules that size each working set during it."""

    def __init__(
        self,
        problem: Problem,
        response: Response,
        goal: Goal,
        runtime: Runtime,
        pool_size: int | None,
        effort: int,
        records: bool,
    ) -> None:
        n, q = problem.matrix.shape
        if max(n, q) > _LAST_INDEX:
            raise InputError(f"A is {n} × {q}, but at most {_LAST_INDEX} rows and columns are supported")
        self.problem = problem
        self.response = response
        self.goal = goal
        self.runtime = runtime
        self.tolerance = DEFAULT_TOLERANCE if goal.tol is None else goal.tol
        self.convex = problem.compiled_penalty.is_convex
        self.effort = Effort.PLAIN if self.convex else effort
        self.joint_tasks = response.n_tasks if problem.joins_tasks or problem.loss_of.joins_tasks else 1
        """How many tasks one fit solves together."""
        self.free_groups = _unpenalised_groups(problem)
        self.fits_each = problem.n_folds + 1
        """Of each task: the fit on all rows, and one for each fold."""
        self.measures = 1 if problem.score is None else 2
        """Of each task on held-out rows: the loss, and any score."""
        self._fits = response.n_tasks // self.joint_tasks
        self._fits_heeded = self._fits if problem.is_convex else 1
        """How many fits a route may take into account."""
        n_points = len(goal.lams) * self.joint_tasks * self._fits_heeded
        self.screens = n_points >= 8 and not problem.hides_jumps
        """Whether scans try rounded residuals first, where A's type gains by that."""
        self.most_searches = _MOST_SEARCHES if len(goal.lams) == 1 else _MOST_SEARCHES_ON_PATH
        """At one λ. Each but the last takes a pass."""
        self.largest_answer = q if goal.max_nonzeros is None else goal.max_nonzeros + problem.n_covariates
        """In columns."""
        self.generous = problem.hides_jumps and self.effort > Effort.PLAIN
        """Under a loss whose curvature fades, scans seldom find a violator, so the first set must serve."""

        penalties = [penalty for penalty, _ in problem.penalties or [(problem.penalty, None)]]
        position = [penalty is problem.penalty for penalty in penalties].index(True)
        self._runs = len(penalties)  # which share the budget
        self.settings = Settings(position, self.joint_tasks, self.tolerance, goal.seed, records)
        self._size_working_sets(pool_size)
        self._size_batches()

    def _size_working_sets(self, pool_size: int | None) -> None:
        """Settle how many candidates are usual, and whether the working set is all of A instead."""
        problem = self.problem
        matrix = problem.matrix
        n, q = matrix.shape
        self._usual_candidates = pool_size or self._default_candidates(self._fits_heeded)
        self.takes_all = False
        """Whether every working set is all of A, so that its points need no scan."""
        self.on_gram = False
        """Whether the subproblems work on the Gram matrix of all of A."""
        self._needs_gram = False
        """Whether that is why they take all of A."""
        if pool_size is not None:
            return

        room = self.runtime.memory // 8 + self.runtime.jobs_memory // 4
        room //= self._runs if problem.groups else 1
        copy_bytes = 0 if matrix.resident() else matrix.nbytes
        patterns_heeded = problem.n_patterns if problem.is_convex else 1
        self._needs_gram = self._gram_pays(self._fits_heeded, patterns_heeded, copy_bytes, room)
        is_small = copy_bytes <= room and (n * q <= _SMALL or q <= 2 * self._usual_candidates)
        self.takes_all = self._needs_gram or is_small
        self.on_gram = self._needs_gram or (
            is_small and self._gram_pays(self._fits, problem.n_patterns, copy_bytes, room)
        )

        gram_sizes = self._gram_bytes(problem.n_patterns) * self.on_gram
        is_used_once = self.on_gram and self._fits * self.fits_each == 1 and copy_bytes > _STREAMED
        is_streamed = is_used_once and matrix.location and matrix.has_bands
        self.settings = self.settings._replace(
            on_gram=self.on_gram,
            holds_all=copy_bytes + gram_sizes <= room and not is_streamed,
            keeps_grams=gram_sizes <= room,
        )

    def _gram_bytes(self, patterns: int) -> int:
        """Of the Gram matrices of all of A, and of the columns' standardisations under gaps."""
        q = self.problem.matrix.shape[1]
        return 8 * q * q * (patterns * self.fits_each + 1) + 64 * q * (patterns - 1) * self.fits_each

    def _gram_pays(self, fits: int, patterns: int, copy_bytes: int, room: int) -> bool:
        """That of all of A, for so many fits under so many patterns of gaps."""
        n, q = self.problem.matrix.shape
        if not self.problem.loss_of.quadratic or self._gram_bytes(patterns) > room:
            return False
        holds_both = copy_bytes + self._gram_bytes(patterns) <= room
        users = max(1, fits // patterns)  # of each Gram matrix
        is_tall = n >= 4 * q and q <= self._widest_tall(users) * (1 if holds_both else 4)
        is_cheap = n * q * q / 2 < (users - 1) * _FIT_OVERHEAD
        return is_tall or (is_cheap and holds_both)

    def _default_candidates(self, fits: int) -> int:
        """A subproblem costs a few dozen passes over its columns. A scan costs each of many fits less."""
        n, q = self.problem.matrix.shape
        sharing = min(fits, 8)
        fewest = max(128 if sharing > 2 else 256, min(65536 // n, 512))
        columns = min(max(q // (64 * sharing), fewest), 8192)
        if self.generous:
            columns *= 4
        return max(columns * self.problem.grouping.count // q, 16)

    def _widest_tall(self, users: int) -> float:
        """The most columns whose whole Gram matrix pays. The further λ falls, the more of them enter."""
        lams = self.goal.lams
        top = 1.0 if self.goal.relative else lams[0] if len(lams) > 1 else 100 * lams[0]
        decades = math.log10(top) - math.log10(lams[-1]) if lams[-1] > 0 else 3.0
        return 100 * min(max(decades, 1.0), 3.0) ** 2 * users * math.sqrt(len(lams))

    def _size_batches(self) -> None:
        """The coordinator's quarter of the budget holds the residuals of a batch."""
        problem = self.problem
        runtime = self.runtime
        n, q = problem.matrix.shape
        n_tasks = self.response.n_tasks
        point_bytes = _COPIES * 8 * n * self.joint_tasks * self.fits_each
        self._check_budget(point_bytes)
        room = runtime.memory // 4 // self._runs
        self.lookahead = self._lookahead(room // point_bytes)
        """The most values of λ that one subproblem takes on."""
        self.support_entries = 0
        """How many numbers may describe one fit's supports to a scan."""
        if self.effort > Effort.PLAIN and not self.takes_all:
            wanted = max(min(PRICED_ENTRIES, 2 * n * n), _BUNDLES * n)
            self.support_entries = min(wanted, room // (_SUPPORT_SHARE * self.fits_each))
        self.stack = self._stack() if self.on_gram else 1
        """The most fits in one job."""

        candidate_bytes = 0 if self.takes_all else 64 * self.fits_each * min(self._usual_candidates, q)
        answer_bytes = (len(self.goal.lams) - 1) * (200 * self.fits_each + 16 * min(n, q) * self.joint_tasks)
        in_flight = point_bytes * self.lookahead + 16 * self.support_entries * self.fits_each
        if self.on_gram:  # the folds' entries come back too, but no residuals
            in_flight = point_bytes + answer_bytes * problem.n_folds
        tasks = room // (in_flight + candidate_bytes + answer_bytes + 500)
        if problem.matrix.location is None or problem.matrix.nbytes <= runtime.memory:
            # Reading so small an A again costs nothing, so larger batches would only take more memory.
            ample = max(_AMPLE_BATCH // 2, 16 * self.stack // self.lookahead if self.on_gram else 0)
            tasks = min(tasks, ample * max(2, runtime.slots))
        batches = math.ceil(n_tasks / (self.joint_tasks * max(1, tasks)))
        self.batch_size = math.ceil(n_tasks / batches)
        self.keeps_openings = n_tasks * self.fits_each * (500 + candidate_bytes // 8) <= room // 4
        """Whether what the search for λ_max finds of each batch is kept until that batch's turn."""

    def _check_budget(self, point_bytes: int) -> None:
        """Refuse a budget that cannot hold one task's residuals, or the answer."""
        n_lams = len(self.goal.lams)
        for_residuals = 4 * point_bytes * self._runs
        needed = max(for_residuals, self.memory_for_answer(n_lams))
        if needed <= self.runtime.memory:
            return
        if needed > for_residuals:
            n_tasks = self.response.n_tasks
            held = f"the intercepts and held-out losses of {n_tasks} tasks at {n_lams} values of λ"
        else:
            together = self.joint_tasks * self.fits_each * self._runs
            n = self.problem.matrix.shape[0]
            held = f"the residuals that must be worked on together ({together} of {n} rows)"
        raise InputError(
            f"memory={format_bytes(self.runtime.memory)} cannot hold {held}; "
            f"{format_bytes(needed, round_up=True)} would do"
        )

    def _lookahead(self, residuals_held: int) -> int:
        count = min(len(self.goal.lams), _MOST_PROBES)
        if not self._needs_gram:  # each point may have a residual
            count = min(count, residuals_held)
        if not self.takes_all:
            return count
        if self.goal.patience:  # a sweep is cheap, and what lies beyond the end is wasted
            count = min(count, max(self.goal.patience.limit, 10))
        points_held = self.runtime.jobs_memory // (128 * self.problem.matrix.shape[1] * self.joint_tasks)
        return max(1, min(count, points_held))

    def _stack(self) -> int:
        n, q = self.problem.matrix.shape
        usual = max(_STACK_BYTES // (8 * q * self.joint_tasks), 64)
        eighth = math.ceil(self.response.n_tasks / 8)  # so that all threads get some
        shared_out = max(eighth, _STACK_BYTES // (8 * q * self.lookahead))
        fitting = self.runtime.slot_memory // (64 * (q * self.lookahead + n) * self.joint_tasks)
        return max(1, min(usual, shared_out, fitting))

    def memory_for_answer(self, n_lams: int) -> int:
        """The least budget for what is kept of each task at each λ. X itself can lie on disk."""
        folds = self.problem.n_folds
        each = self.problem.intercept + bool(folds) + 3 * folds * self.measures
        size = 8 * n_lams * self.response.n_tasks * each * self._runs
        return 5 * size // 2 if size > NEGLIGIBLE else 0  # it is put together beside what the run has left

    def share_of(self, jobs: int) -> int:
        """The memory for each of so many subproblems. Fewer jobs than threads take the idle threads' too."""
        return max(self.runtime.slot_memory, self.runtime.jobs_memory // jobs)

    def _most_room(self, jobs: int) -> int:
        """What one of so many subproblems may use. A nonconvex one may have others wait, and take it all."""
        return self.share_of(jobs) if self.problem.is_convex else self.runtime.jobs_memory

    def fixed_room(self, groups: Indices | None, largest_support: int) -> int | None:
        """All that a nonconvex subproblem on these groups could need, as far as the budget has it."""
        problem = self.problem
        if problem.is_convex:
            return None
        n, count = problem.matrix.shape
        column_bytes = problem.matrix.nbytes * (not self.settings.holds_all)
        if groups is not None:
            columns = problem.grouping.columns_of(groups)
            count = len(columns)
            column_bytes = 0 if problem.matrix.resident() else int(problem.matrix.column_bytes(columns).sum())
        group_size = math.ceil(problem.matrix.shape[1] / problem.grouping.count)
        active = min(count, (3 * n + 256) * group_size, 3 * max(largest_support, 0) // 2 + 1024 * group_size)
        variables = active * (1 if problem.loss_of.quadratic else min(self.joint_tasks, 32))
        ample = 2 * column_bytes + gram_bytes(variables) + search_bytes(n, count)
        return int(min(ample, self.runtime.jobs_memory))

    @cached_property
    def identifiable_size(self) -> int:
        """Beyond a support of k columns, where k·log(q/k) = n, the rows cannot tell it from many others."""
        n, q = self.problem.matrix.shape
        groups = self.problem.grouping.count
        if math.e * n >= groups:
            return q
        k = float(n)
        for _ in range(8):
            k = n / math.log(groups / k)
        return math.ceil(k * q / groups)

    def memory_for_search(self, size: int, room: float) -> int:
        """The budget that lets a search on a support of so many columns have this room beside its columns."""
        n, q = self.problem.matrix.shape
        grouping = self.problem.grouping
        candidates = self._usual_candidates + KEPT_RIVALS * most_rivals(size * grouping.count // q)
        columns = q if self.takes_all else min(5 * size + candidates * q // grouping.count, q)
        column_bytes = 0.0
        if not self.problem.matrix.resident():
            column_bytes = self.problem.matrix.nbytes * columns / q / COLUMNS_SHARE
            room = max(room, gram_bytes(_expected_active(size, columns)))
        for_job = 2 * (column_bytes + room)
        for_scan = 4 * _SUPPORT_SHARE * self.fits_each * self._runs * min(n * size, PRICED_ENTRIES)
        return int(_HEADROOM * max(for_job, for_scan, self.runtime.memory))

    def n_candidates(self, support_sizes: Indices, waiting: Indices) -> Indices:
        """How many candidates a scan should return for each fit."""
        grouping = self.problem.grouping
        groups = support_sizes * grouping.count // self.problem.matrix.shape[1]
        wanted = np.maximum(np.maximum(self._usual_candidates, 4 * groups), 2 * waiting)
        return np.minimum(wanted, 0 if self.takes_all else grouping.count)

    def enough_candidates(self, support_sizes: Indices, violators: Indices, falls: Floats) -> Indices:
        """A convex fit whose λ has only so many times further to fall needs no more candidates than this."""
        groups = support_sizes * self.problem.grouping.count / self.problem.matrix.shape[1]
        return np.maximum(self._usual_candidates, groups * (0.5 + 5 * np.log(falls)) + 6 * violators).astype(
            np.int64
        )

    def working_set(self, support: Indices, candidates: Indices, waiting: int, jobs: int) -> Indices:
        """The support's groups, those without a penalty, and as many candidates as the budget holds."""
        matrix = self.problem.matrix
        grouping = self.problem.grouping
        kept = np.concatenate([grouping.groups_of(support), self.free_groups])
        if matrix.nbytes > COLUMNS_SHARE * self._most_room(jobs) and not matrix.resident():
            candidates = candidates[: max(self._fitting(np.unique(kept), candidates, jobs), waiting)]
        if not len(kept) + len(candidates):
            return np.zeros(1, np.int64)  # a subproblem needs a column
        return np.unique(np.concatenate([kept, candidates], dtype=np.int64))

    def _fitting(self, kept: Indices, candidates: Indices, jobs: int) -> int:
        """How many candidates to take: as many as leave room for a whole Gram matrix, or else just fit."""
        matrix = self.problem.matrix
        grouping = self.problem.grouping
        room = self._most_room(jobs)
        support = grouping.columns_of(kept)
        ends = grouping.starts_of(candidates)[1:]
        used = matrix.column_bytes(grouping.columns_of(candidates)).cumsum()[ends - 1]
        used += matrix.column_bytes(support).sum()
        fitting = int(used.searchsorted(COLUMNS_SHARE * room, side="right"))
        if fitting < min(_FEWEST_CANDIDATES, len(ends)):
            return len(ends)  # a working set that must be read at each use gains nothing from being small
        with_gram = used + gram_bytes(_expected_active(len(support), ends))
        beside_gram = int(with_gram.searchsorted(room))
        worthwhile = max(_FEWEST_CANDIDATES, len(kept))
        return min(fitting, beside_gram) if beside_gram >= min(worthwhile, len(ends)) else fitting

    def largest_support(self, size: int, columns: int, ends_path: bool) -> int:
        """A working set that has given this many columns no longer stands for A.

        `ends_path` tells whether the fit's next point will end the path if it has too many nonzeros.
        """
        growth = min((columns - size) // 2, max(self.problem.matrix.shape[0] // 4, size // 2, 8))
        if not self.convex and len(self.goal.lams) > 1:  # one column that is missing spoils all later points
            # The cost of a point goes with the square of its size, and that of a scan with q.
            affordable = math.isqrt(size * size + 40 * self.problem.matrix.shape[1]) - size
            growth = min(growth, max(affordable, 8), size + 300)
        largest = columns if columns == self.problem.matrix.shape[1] else size + growth
        is_past_limit = size > self.largest_answer and not ends_path
        return largest if is_past_limit else min(largest, self.largest_answer)


def _expected_active(size: int, candidates: Any) -> Any:
    """Of the columns of a support and of so many candidates, not all of which become active."""
    return 1.1 * size + 0.4 * candidates


def _unpenalised_groups(problem: Problem) -> Indices:
    factor = problem.penalty_factor
    if problem.grouping.weights is not None:
        factor = problem.factors(np.arange(problem.grouping.count))
    return np.empty(0, np.int64) if factor is None else np.flatnonzero(factor == 0)
