"""The sizes that shape the route. They follow from the problem alone, unless the memory budget binds."""

from dataclasses import dataclass

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.kernels.ranking import LAST_INDEX, TIERS
from bpiree_dist.kernels.state import DETOURS, PLAIN, SWAPS
from bpiree_dist.methods.working_set.assignment import Assignment
from bpiree_dist.methods.working_set.lane import Lane
from bpiree_dist.methods.working_set.pool import job_memory, pool_memory
from bpiree_dist.methods.working_set.trail import Trail
from bpiree_dist.model import codes
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.losses import Logistic, loss_code
from bpiree_dist.model.memory import format_bytes
from bpiree_dist.model.penalties import Rows, penalty_code
from bpiree_dist.model.problem import Goal, Problem
from bpiree_dist.model.response import Response
from bpiree_dist.runtime.base import Runtime

DEFAULT_TOLERANCE = 1e-8
SATURATED = 1e-3  # the share of the null loss at which an automatic path ends
_EFFORTS = (DETOURS, DETOURS, SWAPS, PLAIN)  # at each attempt on one λ
_LEAST_INTAKE = 32
_CHEAP_ENTRIES = 1 << 16  # a pass over this many entries of A costs less than handling a scan
_AMPLE_BATCH = 256  # with this many residuals, a scan runs at the full speed of BLAS
_COPIES = 4  # of each residual while it travels from a refinement to a scan


@dataclass(frozen=True)
class Tuning:
    """The options of `WorkingSet`."""

    pool_size: int | None = None
    search: bool = True
    record_steps: bool = False


class Plan:
    def __init__(
        self, problem: Problem, response: Response, goal: Goal, runtime: Runtime, tuning: Tuning
    ) -> None:
        code = penalty_code(problem.penalty)
        if code is None or loss_code(problem.loss) is None:
            own = problem.penalty if code is None else problem.loss
            raise InputError(
                "the default method is compiled for the shipped losses and penalties, and "
                f"{type(own).__name__} is not one of them; pass method=BPIREe()"
            )
        (n, q), t = problem.matrix.shape, response.n_tasks
        if max(n, q) > LAST_INDEX:
            raise InputError(f"A is {n} × {q}, but at most {LAST_INDEX} rows and columns are supported")
        self.problem, self.response, self.goal = problem, response, goal
        self.tuning, self._runtime = tuning, runtime
        self.tolerance = DEFAULT_TOLERANCE if goal.tol is None else goal.tol
        self.width = t if isinstance(problem.penalty, Rows) else 1
        self._convex = code[0] == codes.ELASTIC_NET
        self.zero_level = code[2] ** code[1] if code[0] == codes.LP else 0.0
        factor = problem.penalty_factor
        self.free_columns = np.empty(0, np.int64) if factor is None else np.flatnonzero(factor == 0)
        self._size_pools()
        self._size_batches()

    def _size_pools(self) -> None:
        problem, tuning, runtime = self.problem, self.tuning, self._runtime
        (n, q), t = problem.matrix.shape, self.response.n_tasks
        # A refinement costs a few dozen passes over its pool, and a scan costs each of many tasks less.
        sharing = min(t // self.width, 8)
        cheap = min(_CHEAP_ENTRIES // n, 512)
        self._base_intake = tuning.pool_size or min(
            max(q // (64 * sharing), 128 if sharing > 2 else 256, cheap), 8192
        )
        # Under the logistic loss's loose bound a scan seldom finds a mover, so pools start large.
        self._generous = isinstance(problem.loss, Logistic) and not self._convex and tuning.search
        self._base_intake *= 4 if self._generous and tuning.pool_size is None else 1
        # With one task, a round of refining and scanning costs more than passes over all of a small A.
        small = q <= 2 * max(_CHEAP_ENTRIES // n, 128) or (sharing == 1 and q <= 2048 and n * q <= 1 << 20)
        self.takes_all = small and tuning.pool_size is None and 8 * n * q <= pool_memory(runtime.slot_memory)

    def _size_batches(self) -> None:
        """The coordinator's quarter of the budget holds the residuals of a batch."""
        problem, goal, runtime = self.problem, self.goal, self._runtime
        (n, q), t = problem.matrix.shape, self.response.n_tasks
        point_bytes = _COPIES * 8 * n * self.width * (problem.n_folds + 1)
        room = runtime.memory // 4
        if point_bytes > room:
            raise InputError(
                f"memory={format_bytes(runtime.memory)} cannot hold the residuals that must be worked on "
                f"together ({self.width * (problem.n_folds + 1)} of {n} rows); "
                f"{format_bytes(4.2 * point_bytes)} would do"
            )
        self.lookahead = min(len(goal.lams), TIERS, room // point_bytes)
        task_bytes = point_bytes * self.lookahead + 8 * (problem.n_folds + 1) * 8 * min(self._base_intake, q)
        lanes = room // task_bytes
        if problem.matrix.location is None or problem.matrix.nbytes <= runtime.memory:
            # Reading so small an A again costs nothing, so larger batches would only take more memory.
            lanes = min(lanes, _AMPLE_BATCH * max(1, runtime.slots // 2))
        batches = -(-t // (self.width * max(1, lanes)))
        self.keeps_openings = t * (problem.n_folds + 1) * (2000 + 8 * self._base_intake) <= room // 4
        self.batch_size = -(-t // batches)

    def intake(self, lane: Lane, support_size: int) -> int:
        """How many candidates a scan should return."""
        wanted = max(self._base_intake, 4 * support_size, 2 * lane.admitted_movers)
        return 1 if self.takes_all else min(wanted, self.problem.matrix.shape[1])

    def pool(self, lane: Lane, n_lanes: int) -> Indices:
        """The support, the unpenalised columns, and as many candidates as the budget holds."""
        matrix, runtime = self.problem.matrix, self._runtime
        if self.takes_all:
            return np.arange(matrix.shape[1])
        kept = np.concatenate([lane.now.support, self.free_columns])
        candidates, room = (
            lane.candidates,
            pool_memory(job_memory(runtime.slot_memory, runtime.memory // 2, n_lanes)),
        )
        if 8 * matrix.shape[0] * (len(kept) + len(candidates)) > room / 2:
            spare = room - matrix.column_memory(kept).sum()
            fitting = int(np.searchsorted(np.cumsum(matrix.column_memory(candidates)), spare, side="right"))
            # A pool that must be streamed in any case gains nothing from being small.
            if fitting >= _LEAST_INTAKE:
                candidates = candidates[: max(fitting, lane.admitted_movers)]
        pool = np.concatenate([kept, candidates])
        pool.sort()
        return np.concatenate([pool[:1], pool[1:][pool[1:] > pool[:-1]]]) if len(kept) else pool

    def assignment(self, lane: Lane, responses: Floats, pool: Indices, targets: Floats) -> Assignment:
        lams, wanted = lane.stages(targets, 0.3 if self._convex else 0.4, self.tolerance)
        size, whole = len(lane.now.support), len(pool) == self.problem.matrix.shape[1]
        largest = self._largest_support(size, len(pool), whole)
        least_loss = SATURATED * lane.null_loss if self.goal.stop_saturated else 0.0
        # Where F did not fall, the search may have used up the rounds.
        searches = self.tuning.search and not self._convex and not lane.idle_scans
        return Assignment(
            responses,
            lane.fold,
            pool,
            lane.now,
            lams,
            wanted,
            lane.scale,
            tolerance=max(0.1 * self.tolerance, 1e-15),
            rounds=200 + 20 * len(lams),
            largest_support=largest,
            largest_searched=largest
            if whole or size or lane.count or self._generous
            else min(largest, len(pool) // 8),
            least_loss=least_loss if lane.now.points["loss"][0] >= least_loss else 0.0,
            effort=_EFFORTS[min(lane.attempts, len(_EFFORTS) - 1)] if searches else PLAIN,
            records_steps=self.tuning.record_steps,
        )

    def needs_care(self, lane: Lane, reached: Trail, target: float) -> bool:
        """Whether a pool ran out far above the λ asked for, with entries rivalling the rows in number.

        That few rows let wrong columns stand in for missing ones, and at a small λ they never leave.
        """
        lam, size = reached.points["lam"][-1], reached.points["size"][-1]
        if self._convex or lane.careful or len(self.goal.lams) > 1:
            return False
        return lam > 8 * target and 4 * size > self.problem.matrix.shape[0]

    def _largest_support(self, size: int, pool_size: int, whole: bool) -> int:
        """A pool that has given this many entries no longer stands for A, so its stages end there."""
        growth = min((pool_size - size) // 2, max(self.problem.matrix.shape[0] // 4, size // 2, 8))
        largest = pool_size if whole else size + growth
        limit = self.goal.max_nonzeros
        return largest if limit is None or size > limit else min(largest, limit)
