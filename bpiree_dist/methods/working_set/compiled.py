"""Refine a lane of width 1 whose pool is in memory, in one call of compiled code."""

import numpy as np

from bpiree_dist.data.matrices.blocks import Block
from bpiree_dist.kernels import stages
from bpiree_dist.kernels.state import CROSS, ENTRY, GROUP, ONES, QUEUE, RESPONSE, RUN, SCRATCH, WEIGHT, State
from bpiree_dist.methods.working_set.assignment import Assignment, Descent
from bpiree_dist.model.arrays import Indices
from bpiree_dist.model.losses import loss_code
from bpiree_dist.model.penalties import penalty_code
from bpiree_dist.model.problem import Problem

_LARGEST_FACTOR = 2000


class CompiledRefiner:
    """Serves the lanes whose pools lie within one gathered block."""

    def __init__(self, problem: Problem, block: Block, columns: Indices | None, spare_memory: int) -> None:
        """`columns` are those of A that the block holds; None means all."""
        self._problem, self._columns = problem, columns
        self._data, self._rows, self._starts = block.packed()
        n = block.shape[0]
        self._by_row = np.zeros((SCRATCH + GROUP, n))
        self._by_row[ONES] = 1.0
        self._largest_factor = min(32 + 5 * n // 4, _LARGEST_FACTOR, int((spare_memory / 8) ** 0.5))
        loss, penalty = loss_code(problem.loss), penalty_code(problem.penalty)
        assert loss and penalty
        self._settings = (
            *loss,
            problem.loss.curvature,
            *penalty,
            problem.positive,
            problem.intercept,
            problem.standardize,
        )

    def descend(self, job: Assignment) -> Descent:
        size, n = len(job.pool), self._by_row.shape[1]
        positions = job.pool if self._columns is None else self._columns.searchsorted(job.pool)
        entries = np.zeros(size, ENTRY)
        entries["start"], entries["stop"] = self._starts[positions], self._starts[positions + 1]
        entries["factor"] = self._problem.factors(job.pool)
        entries["x"][job.pool.searchsorted(job.start.support)] = job.start.values[:, 0]
        self._by_row[RESPONSE], self._by_row[WEIGHT] = job.responses[0], self._problem.weights(job.fold)
        given = (
            *self._settings,
            job.effort,
            job.scale,
            job.tolerance * job.scale,
            job.start.intercepts[0, 0],
            job.rounds,
            job.largest_support,
            job.largest_searched,
            job.least_loss,
        )
        run = np.array([given + (0,) * (len(RUN.names or ()) - len(given))], RUN)
        trace = np.empty(job.rounds * size if job.records_steps else 0, np.int64)
        by_slot, lists = np.empty((CROSS + GROUP, size + 1)), np.empty((QUEUE + 1, size + 1), np.int64)
        side = min(size, self._largest_factor)
        cholesky = np.empty((side, side | 1))  # an odd stride spreads a column over the cache
        state = State(
            self._data,
            self._rows,
            entries,
            run,
            self._by_row,
            by_slot,
            lists,
            cholesky,
            trace,
        )
        room = np.count_nonzero(job.wanted) + 1
        xs, predictions, summaries = (
            np.empty((room, size)),
            np.empty((room, n)),
            np.empty((room, stages.PENALTY + 1)),
        )
        count = stages.follow_stages(
            state, job.lams, job.wanted, np.empty((size + 1, 3)), xs, predictions, summaries
        )
        summary = summaries[:count].T
        return Descent(
            summary[stages.STAGE].astype(np.int64),
            xs[:count, :, None],
            summary[stages.INTERCEPT][:, None],
            predictions[:count, None],
            summary[stages.LOSS],
            summary[stages.PENALTY],
            entries["unit"],
            trace[: run["steps"][0]],
        )
