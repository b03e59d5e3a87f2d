"""The sizes that shape the route. They follow from the problem's shape alone, unless the budget binds."""

import math
from typing import NamedTuple

import numpy as np

from bpiree_dist.core.active_set import gram_bytes
from bpiree_dist.core.search import Effort
from bpiree_dist.errors import InputError
from bpiree_dist.methods.working_set.job import COLUMNS_SHARE, Settings
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.memory import format_bytes
from bpiree_dist.model.problem import Goal, Problem
from bpiree_dist.model.response import Response
from bpiree_dist.model.spill import NEGLIGIBLE
from bpiree_dist.runtime.base import Runtime

DEFAULT_TOLERANCE = 1e-8
_LEAST_INTAKE = 32
_SMALL = 1 << 20  # a pass over this many entries of A costs less than handling a scan
_FIT_OVERHEAD = (
    2e7  # multiplications that BLAS does while one fit's job is made ready and its gradients are taken
)
_AMPLE_BATCH = 256  # with this many residuals, a scan runs at the full speed of BLAS
_COPIES = 4  # of each residual while it travels from a refinement to a scan
_STACK_BYTES = 1 << 20  # of x, for the fits of one compiled call
_MOST_PROBES = 128  # of one fit in one scan
_SCREENED_ROWS = 2048
_LAST_INDEX = (1 << 31) - 1
_CAREFUL_STAGES = 8
_STREAMED = 256 << 20  # bytes, beyond which a second reading of A costs less than the memory for a copy


class Stage(NamedTuple):
    lam: float
    wanted: bool
    """Whether the fit must come to rest there, or only passes it on the way."""
    effort: int


class Plan:
    def __init__(
        self,
        problem: Problem,
        response: Response,
        goal: Goal,
        runtime: Runtime,
        intake: int | None,
        effort: int,
        records: bool,
    ) -> None:
        (n, q), t, loss = problem.matrix.shape, response.n_tasks, problem.loss_of
        if max(n, q) > _LAST_INDEX:
            raise InputError(f"A is {n} × {q}, but at most {_LAST_INDEX} rows and columns are supported")
        self.problem, self.response, self.goal, self.runtime = problem, response, goal, runtime
        self.tolerance = DEFAULT_TOLERANCE if goal.tol is None else goal.tol
        self.convex = problem.compiled_penalty.is_convex
        self.effort = Effort.PLAIN if self.convex else effort
        self.width = t if problem.joins_tasks or loss.joins_tasks else 1
        factor = problem.penalty_factor
        if problem.grouping.weights is not None:
            factor = problem.factors(np.arange(problem.grouping.count))
        self.free_groups = np.empty(0, np.int64) if factor is None else np.flatnonzero(factor == 0)
        self.fits_each = problem.n_folds + 1
        self.measures = 1 if problem.score is None else 2
        """Of each task on held-out rows: the loss, and any score."""
        penalties = [penalty for penalty, _ in problem.penalties or [(problem.penalty, None)]]
        position = [penalty is problem.penalty for penalty in penalties].index(True)
        self.settings = Settings(position, self.width, self.tolerance, goal.seed, records)
        self._runs = len(penalties)
        self.screens = n >= _SCREENED_ROWS and len(goal.lams) * t >= 8 and not problem.hides_jumps
        """Whether scans try rounded residuals first, where A's type gains by that."""
        self._size_working_sets(intake)
        self._size_batches()

    def _size_working_sets(self, intake: int | None) -> None:
        problem, runtime = self.problem, self.runtime
        (n, q), fits = problem.matrix.shape, self.response.n_tasks // self.width
        # A refinement costs a few dozen passes over its columns, and a scan costs each of many tasks less.
        sharing = min(fits, 8)
        usual = min(max(q // (64 * sharing), 128 if sharing > 2 else 256, min(65536 // n, 512)), 8192)
        # Under a loss whose curvature fades, scans seldom find a mover, so the first working set must serve.
        self.generous = problem.hides_jumps and self.effort > Effort.PLAIN
        self._intake = intake or max(usual * (4 if self.generous else 1) * problem.grouping.count // q, 16)
        users = max(1, fits // problem.n_patterns)  # of each Gram matrix
        weightings = problem.n_patterns * self.fits_each
        held = 0 if problem.matrix.resident() else problem.matrix.nbytes
        room = (runtime.memory // 8 + runtime.slot_memory // 2) // (self._runs if problem.groups else 1)
        room -= 64 * q * (weightings - self.fits_each)  # the columns' frames under gaps
        grams = 8 * q * q * (weightings + 1)
        is_tall = n >= 4 * q and q <= self._widest_tall(users) * (1 if held + grams <= room else 4)
        is_cheap = n * q * q / 2 < (users - 1) * _FIT_OVERHEAD
        pays = (is_tall and grams <= room) or (is_cheap and held + grams <= room)
        self.on_gram = intake is None and problem.loss_of.quadratic and pays
        is_used_once = self.on_gram and fits * self.fits_each == 1 and held > _STREAMED
        is_streamed = is_used_once and problem.matrix.location and problem.matrix.has_bands
        holds_all = held + grams * self.on_gram <= room and not is_streamed
        is_small = n * q <= _SMALL or q <= 2 * self._intake
        self.takes_all = self.on_gram or (intake is None and holds_all and is_small)
        is_brief = fits > 1 and self.on_gram
        self.settings = self.settings._replace(
            on_gram=self.on_gram, holds_all=holds_all, searches_briefly=is_brief
        )

    def _widest_tall(self, users: int) -> float:
        """The most columns whose whole Gram matrix pays. The further λ falls, the more of them enter."""
        lams = self.goal.lams
        top = 1.0 if self.goal.relative else lams[0] if len(lams) > 1 else 100 * lams[0]
        decades = math.log10(top) - math.log10(lams[-1]) if lams[-1] > 0 else 3.0
        return 100 * min(max(decades, 1.0), 3.0) ** 2 * users * math.sqrt(len(lams))

    def _size_batches(self) -> None:
        """The coordinator's quarter of the budget holds the residuals of a batch."""
        problem, goal, runtime = self.problem, self.goal, self.runtime
        (n, q), t = problem.matrix.shape, self.response.n_tasks
        point_bytes = _COPIES * 8 * n * self.width * self.fits_each
        room = runtime.memory // 4 // self._runs
        needed = max(4 * point_bytes * self._runs, self.memory_for_answer(len(goal.lams)))
        if needed > runtime.memory:
            together = self.width * self.fits_each * self._runs
            held = f"the residuals that must be worked on together ({together} of {n} rows)"
            if needed > 4 * point_bytes * self._runs:
                held = f"the intercepts and held-out losses of {t} tasks at {len(goal.lams)} values of λ"
            raise InputError(
                f"memory={format_bytes(runtime.memory)} cannot hold {held}; "
                f"{format_bytes(needed, round_up=True)} would do"
            )
        self.lookahead = min(len(goal.lams), _MOST_PROBES)
        if not self.on_gram:  # each point has a residual
            self.lookahead = min(self.lookahead, room // point_bytes)
        if self.takes_all and goal.patience:  # a sweep is cheap, and what lies beyond the end is wasted
            self.lookahead = min(self.lookahead, max(goal.patience.limit, 10))
        if self.takes_all:
            self.lookahead = max(1, min(self.lookahead, runtime.slot_memory // (64 * q * self.width)))
        fitting = runtime.slot_memory // (64 * (q * self.lookahead + n) * self.width)
        shared_out = max(-(-t // 8), _STACK_BYTES // (8 * q * self.lookahead))  # so that all threads get some
        stack = min(max(_STACK_BYTES // (8 * q * self.width), 64), shared_out, fitting)
        self.stack = max(1, stack) if self.on_gram else 1
        candidates = 0 if self.takes_all else 64 * self.fits_each * min(self._intake, q)
        answers = (len(goal.lams) - 1) * (200 * self.fits_each + 16 * min(n, q) * self.width)
        in_flight = point_bytes * self.lookahead
        if self.on_gram:  # the folds' entries come back too, but no residuals
            in_flight = point_bytes + answers * problem.n_folds
        tasks = room // (in_flight + candidates + answers + 500)
        if problem.matrix.location is None or problem.matrix.nbytes <= runtime.memory:
            # Reading so small an A again costs nothing, so larger batches would only take more memory.
            ample = max(_AMPLE_BATCH // 2, 16 * self.stack // self.lookahead if self.on_gram else 0)
            tasks = min(tasks, ample * max(2, runtime.slots))
        batches = -(-t // (self.width * max(1, tasks)))
        self.keeps_openings = t * self.fits_each * (500 + candidates // 8) <= room // 4
        self.batch_size = -(-t // batches)

    def memory_for_answer(self, n_lams: int) -> int:
        """The least budget for what is kept of each task at each λ. X itself can lie on disk."""
        folds = self.problem.n_folds
        each = self.problem.intercept + bool(folds) + 3 * folds * self.measures
        size = 8 * n_lams * self.response.n_tasks * each * self._runs
        return 5 * size // 2 if size > NEGLIGIBLE else 0  # it is put together beside what the run has left

    def job_memory(self, jobs: int) -> int:
        """What each of so many refinements may use. Fewer jobs than threads take the idle threads' share."""
        return max(self.runtime.slot_memory, self.runtime.memory // 2 // jobs)

    def intake(self, support_sizes: Indices, waiting: Indices) -> Indices:
        """How many candidates a scan should return for each fit."""
        grouping = self.problem.grouping
        groups = support_sizes * grouping.count // self.problem.matrix.shape[1]
        wanted = np.maximum(np.maximum(self._intake, 4 * groups), 2 * waiting)
        return np.minimum(wanted, 0 if self.takes_all else grouping.count)

    def enough(self, support_sizes: Indices, movers: Indices, falls: Floats) -> Indices:
        """A convex fit whose λ has only so many times further to fall needs no more candidates than this."""
        groups = support_sizes * self.problem.grouping.count / self.problem.matrix.shape[1]
        return np.maximum(self._intake, groups * (0.5 + 5 * np.log(falls)) + 6 * movers).astype(np.int64)

    def working_set(self, support: Indices, candidates: Indices, waiting: int, jobs: int) -> Indices:
        """The support's groups, those without a penalty, and as many candidates as the budget holds."""
        matrix, grouping = self.problem.matrix, self.problem.grouping
        kept = np.concatenate([grouping.groups_of(support), self.free_groups])
        if matrix.nbytes > COLUMNS_SHARE * self.job_memory(jobs) and not matrix.resident():
            candidates = candidates[: max(self._fitting(np.unique(kept), candidates, jobs), waiting)]
        return np.unique(
            np.concatenate([kept, candidates, np.zeros(int(not len(kept) + len(candidates)), np.int64)])
        )

    def _fitting(self, kept: Indices, candidates: Indices, jobs: int) -> int:
        """How many candidates to take: as many as leave room for a whole Gram matrix, or else just fit."""
        matrix, grouping, room = self.problem.matrix, self.problem.grouping, self.job_memory(jobs)
        support, ends = grouping.columns_of(kept), grouping.starts_of(candidates)[1:]
        used = matrix.column_bytes(grouping.columns_of(candidates)).cumsum()[ends - 1]
        used += matrix.column_bytes(support).sum()
        fitting = int(used.searchsorted(COLUMNS_SHARE * room, side="right"))
        if fitting < min(_LEAST_INTAKE, len(ends)):
            return len(ends)  # a working set that must be read at each use gains nothing from being small
        with_gram = used + gram_bytes(1.1 * len(support) + 0.4 * ends)  # not all of them become active
        beside_gram, worthwhile = int(with_gram.searchsorted(room)), max(_LEAST_INTAKE, len(kept))
        return min(fitting, beside_gram) if beside_gram >= min(worthwhile, len(ends)) else fitting

    def stages(self, level: float, targets: Floats, effort: int, careful: bool) -> list[Stage]:
        """The targets, with stages wherever λ would fall far. A `careful` fit comes to rest at them all.

        Stages count up from their target, so that they do not depend on which fits share a batch.
        """
        ratio, stages = (0.03 if self.on_gram else 0.3) if self.convex else 0.4, []
        for target in targets.tolist():
            fall = math.log(level) - math.log(target) if level > target > 0 else 0.0
            count = min(math.ceil(fall / -math.log(ratio) - 1e-9), 60)
            stages += [Stage(target / ratio**k, careful, Effort.PLAIN) for k in range(count - 1, 0, -1)]
            is_next = count <= 1 and level > target and len(self.goal.lams) > 1
            is_stale = effort == Effort.STARTS and is_next and self._rung(level) == self._rung(target)
            stages.append(Stage(target, True, Effort.SWAPS if is_stale else effort))
            level = target
        return stages[:_CAREFUL_STAGES] if careful else stages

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
        limit = self.goal.max_nonzeros
        limit = largest if limit is None else limit + self.problem.n_covariates
        return largest if size > limit and not ends_path else min(largest, limit)

    def _rung(self, lam: float) -> int:
        """Along a path, each rung gets fresh starts. Under other losses than the squared they cost more."""
        return math.floor(math.log(lam) / math.log(0.7 if self.problem.loss_of.quadratic else 0.35))
