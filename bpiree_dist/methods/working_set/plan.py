"""What is settled before a run. It follows from the problem's shape, unless the budget binds.

Where F is not convex, the route decides the minimum. Nothing that shapes a route then depends on the threads,
the workers or the number of tasks.
"""

import math

import numpy as np

from bpiree_dist.core.search import Effort
from bpiree_dist.errors import InputError
from bpiree_dist.methods.working_set.job import Settings
from bpiree_dist.methods.working_set.sparse_gram import ROWS_SHARE
from bpiree_dist.methods.working_set.summarising import PRICED_ENTRIES
from bpiree_dist.model.memory import format_bytes
from bpiree_dist.model.problem import Goal, Problem
from bpiree_dist.model.response import Response
from bpiree_dist.model.spill import NEGLIGIBLE
from bpiree_dist.runtime.base import Runtime

DEFAULT_TOLERANCE = 1e-8
_SMALL = 1 << 20  # a pass over this many entries of A costs less than handling a scan
_FIT_OVERHEAD = 2e7  # multiplications that BLAS does while a fit's job and gradients are made ready
_COLUMNS_A_SEARCH = 50  # of a Gram matrix that costs as much as the passes of one search
_SEARCHED_WHOLE = 16  # working sets in A, beyond which a path's scans cost less than searching all of it
_AMPLE_BATCH = 256  # with this many residuals, a scan runs at the full speed of BLAS
_AMPLE_SPARSE_BATCH = 1024  # tasks for each thread, so that its last job holds up the others little
_COPIES = 4  # of each residual while it travels from a subproblem to a scan
_STACK_BYTES = 1 << 20  # of x, for the fits of one compiled call
_MOST_PROBES = 128  # of one fit in one scan
SUPPORT_BYTES = 32  # bytes of the coordinator's for each number of a support on its way to a scan
_BUNDLES = 8  # that a support may have, however many the rows
_MOST_SEARCHES = 7
_MOST_SEARCHES_AMONG_MANY = 3  # points of a path, or resamples
_FEWEST_GRAM_ROWS = 256  # that the budget must hold of a sparse A's, or too many would be made again
_LAST_INDEX = (1 << 31) - 1
_STREAMED = 256 << 20  # bytes, beyond which a second reading of A costs less than the memory for a copy


class Plan:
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
        if self.effort == Effort.STARTS and (goal.target or problem.compiled_penalty.is_flat):
            self.effort = Effort.DETOURS  # one answer stands for a whole path, or the best subset is sought
        if problem.sum_to is not None and not (self.convex or effort):
            raise InputError(
                "sum_to and a nonconvex penalty cannot do with search=False, since no entry can move alone"
            )
        self.joint_tasks = response.n_tasks if problem.joins_tasks or problem.loss_of.joins_tasks else 1
        """How many tasks one fit solves together."""
        self.free_groups = problem.unpenalised_groups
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
        has_one_answer = len(goal.lams) == 1 and not problem.n_folds
        self.most_searches = _MOST_SEARCHES if has_one_answer else _MOST_SEARCHES_AMONG_MANY
        """At one λ. Each but the last takes a pass."""
        self.largest_answer = q if goal.max_nonzeros is None else goal.max_nonzeros + problem.n_covariates
        """In columns."""
        self._searches_path = self.effort > Effort.PLAIN and len(goal.lams) > 1
        """That takes many passes over the working set at each λ, which a Gram matrix or a scan may spare."""
        self.generous = problem.hides_jumps and self.effort > Effort.PLAIN
        """Under a loss whose curvature fades, scans seldom find a violator, so the first set must serve."""

        penalties = [penalty for penalty, _ in problem.penalties or [(problem.penalty, None)]]
        position = [penalty is problem.penalty for penalty in penalties].index(True)
        self.n_runs = len(penalties)  # which share the budget
        self.settings = Settings(position, self.joint_tasks, self.tolerance, goal.seed, records)
        self._size_working_sets(pool_size)
        self._size_batches()

    def _size_working_sets(self, pool_size: int | None) -> None:
        """Settle how many candidates are usual, and whether the working set is all of A instead."""
        problem = self.problem
        matrix = problem.matrix
        n, q = matrix.shape
        self.usual_candidates = pool_size or self._default_candidates(self._fits_heeded)
        self.takes_all = False
        """Whether every working set is all that its fit may use, so that its points need no scan."""
        self.takes_allowed = False
        """Whether that is each fit's own few allowed columns, and not all of A."""
        self.keeps_sparse = False
        """Whether B is never made dense."""
        self.on_gram = False
        """Whether the subproblems work on the Gram matrix of all of A."""
        self._needs_gram = False
        """Whether that is why they take all of A."""
        if pool_size is not None:
            return

        room = self.runtime.memory // 8 + self.runtime.jobs_memory // 4
        room //= self.n_runs if problem.groups else 1
        copy_bytes = 0 if matrix.resident() else matrix.nbytes
        patterns_heeded = problem.n_patterns if problem.is_convex else 1
        self._needs_gram = self._gram_pays(self._fits_heeded, patterns_heeded, copy_bytes, room)
        is_narrow = q <= _SEARCHED_WHOLE * self.usual_candidates or not self._searches_path
        is_small = copy_bytes <= room and ((n * q <= _SMALL and is_narrow) or q <= 2 * self.usual_candidates)
        self.takes_all = self._needs_gram or is_small
        self.on_gram = self._needs_gram or (
            is_small and self._gram_pays(self._fits, problem.n_patterns, copy_bytes, room)
        )

        if self._few_are_allowed():
            self.takes_all = self.takes_allowed = True
            self.on_gram = self._needs_gram = False
            return
        if self._sparse_gram_pays(copy_bytes):
            self.takes_all = self.on_gram = self._needs_gram = True
            self.keeps_sparse = not problem.n_folds and self.response.offset is None
            self.settings = self.settings._replace(on_gram=True, is_gram_sparse=True, holds_all=True)
            return

        gram_sizes = self._gram_bytes(problem.n_patterns) * self.on_gram
        is_used_once = self.on_gram and self._fits * self.fits_each == 1 and copy_bytes > _STREAMED
        is_streamed = is_used_once and matrix.location and matrix.has_bands
        self.settings = self.settings._replace(
            on_gram=self.on_gram,
            holds_all=copy_bytes + gram_sizes <= room and not is_streamed,
            keeps_grams=gram_sizes <= room,
        )

    def _few_are_allowed(self) -> bool:
        """Whether a fit does better to work on all its allowed columns than to share scans of A with others.

        A subproblem costs a few dozen passes over its columns. But tasks that between them cover a small A
        share its Gram matrix.
        """
        allowed = self.response.allowed
        if allowed is None or not allowed.lists_allowed:
            return False
        n, q = self.problem.matrix.shape
        if self.on_gram and len(allowed.columns) >= q:
            return False
        most = allowed.lengths.max() if self.joint_tasks == 1 else len(np.unique(allowed.columns))
        return bool(most <= max(_SMALL // n, 2 * self.usual_candidates, q // 16))

    def _sparse_gram_pays(self, copy_bytes: int) -> bool:
        """With a sparse B, a gradient then costs a row of q for each nonzero, and no residual is made."""
        problem = self.problem
        matrix = problem.matrix
        q = matrix.shape[1]
        is_plain = self.joint_tasks == 1 and problem.groups is None and problem.gaps is None
        if not (
            matrix.is_sparse and self.response.matrix.is_sparse and problem.loss_of.quadratic and is_plain
        ):
            return False
        entries = matrix.nbytes // (matrix.dtype.itemsize + 4)
        holds_copies = copy_bytes + 12 * entries <= 3 * self.runtime.memory // 8
        holds_rows = ROWS_SHARE * self.runtime.jobs_memory >= 8 * q * min(q, _FEWEST_GRAM_ROWS)
        return holds_copies and holds_rows and q <= 8192 + entries // 64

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
        is_searched = self._searches_path and q <= min(4 * n, _COLUMNS_A_SEARCH * len(self.goal.lams))
        return is_tall or ((is_cheap or (is_searched and n * q <= _SMALL)) and holds_both)

    def _default_candidates(self, fits: int) -> int:
        """A subproblem costs a few dozen passes over its columns. A scan costs each of many fits less."""
        n, q = self.problem.matrix.shape
        sharing = min(max(fits, self.problem.n_folds // 8), 8)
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
        self._check_budget()
        room = runtime.memory // 4 // self.n_runs
        self.lookahead = self._lookahead(room // point_bytes)
        """The most values of λ that one subproblem takes on."""
        self.support_entries = 0
        """How many numbers may describe one fit's supports to a scan."""
        if self.effort > Effort.PLAIN and not self.takes_all:
            wanted = max(min(PRICED_ENTRIES, 2 * n * n), _BUNDLES * n)
            self.support_entries = min(wanted, room // (SUPPORT_BYTES * self.fits_each))
        self.stack = self._stack() if self.on_gram else 1
        """The most fits in one job."""

        candidate_bytes = 0 if self.takes_all else 64 * self.fits_each * min(self.usual_candidates, q)
        answer_bytes = (len(self.goal.lams) - 1) * (200 + 16 * min(n, q) * self.joint_tasks) * self.fits_each
        in_flight = point_bytes * self.lookahead + 16 * self.support_entries * self.fits_each
        if self.on_gram:  # no residuals come back
            in_flight = point_bytes
        if self.keeps_sparse:
            in_flight = 8 * self.response.matrix.nbytes // n_tasks + 16 * min(n, q)
        tasks = room // (in_flight + candidate_bytes + answer_bytes + 500)
        if problem.matrix.location is None or problem.matrix.nbytes <= runtime.memory or self.takes_allowed:
            # Reading so little of A again costs nothing, so larger batches would only take more memory.
            ample = max(_AMPLE_BATCH // 2, 16 * self.stack // self.lookahead if self.on_gram else 0)
            if self.keeps_sparse:
                ample = max(ample, _AMPLE_SPARSE_BATCH // self.lookahead)
            tasks = min(tasks, ample * max(2, runtime.slots))
        batches = math.ceil(n_tasks / (self.joint_tasks * max(1, tasks)))
        self.batch_size = math.ceil(n_tasks / batches)
        self.keeps_openings = n_tasks * self.fits_each * (500 + candidate_bytes // 8) <= room // 4
        """Whether what the search for λ_max finds of each batch is kept until that batch's turn."""

    def _check_budget(self) -> None:
        """Refuse a budget that cannot hold one task's residuals, or the answer."""
        n_lams = len(self.goal.lams)
        for_residuals = memory_for_residuals(self.problem, self.joint_tasks)
        needed = max(for_residuals, self.memory_for_answer(n_lams))
        if needed <= self.runtime.memory:
            return
        if needed > for_residuals:
            n_tasks = self.response.n_tasks
            held = f"the intercepts and held-out losses of {n_tasks} tasks at {n_lams} values of λ"
        else:
            together = self.joint_tasks * self.fits_each * self.n_runs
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
        # What lies beyond the end is wasted, but short sweeps cost a convex path more than all its tail does.
        rule = self.goal.patience if self.convex else self.goal.held_out_rule
        if rule is not None:
            count = min(count, max(rule.limit, 10))
        points_held = self.runtime.jobs_memory // (128 * self._widest() * self.joint_tasks)
        return max(1, min(count, points_held))

    def _widest(self) -> int:
        """The most columns in a working set."""
        allowed = self.response.allowed
        if allowed is None or not self.takes_allowed or self.joint_tasks > 1:
            return self.problem.matrix.shape[1]
        return int(allowed.lengths.max()) + self.problem.n_covariates + 1

    def _stack(self) -> int:
        n, q = self.problem.matrix.shape
        usual = max(_STACK_BYTES // (8 * q * self.joint_tasks), 16 if self.keeps_sparse else 64)
        eighth = math.ceil(self.response.n_tasks / 8)  # so that all threads get some
        shared_out = max(eighth, _STACK_BYTES // (8 * q * self.lookahead))
        fitting = self.runtime.slot_memory // (64 * (q * self.lookahead + n) * self.joint_tasks)
        return max(1, min(usual, shared_out, fitting))

    def memory_for_answer(self, n_lams: int) -> int:
        """The least budget for what is kept of each task at each λ. X itself can lie on disk."""
        folds = self.problem.n_folds
        each = self.problem.intercept + bool(folds) + 3 * folds * self.measures
        size = 8 * n_lams * self.response.n_tasks * each * self.n_runs
        return 5 * size // 2 if size > NEGLIGIBLE else 0  # it is put together beside what the run has left


def memory_for_residuals(problem: Problem, joint_tasks: int) -> int:
    """The least budget whose quarter holds these tasks' residuals, in every fold and under every penalty."""
    fits = (problem.n_folds + 1) * max(len(problem.penalties or ()), 1)
    return 4 * _COPIES * 8 * problem.matrix.shape[0] * joint_tasks * fits
