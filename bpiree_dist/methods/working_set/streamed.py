"""Refine by matrix products: for `Rows` penalties, and for pools too large to hold."""

import numpy as np

from bpiree_dist.kernels.descent import REFINE_MARGIN
from bpiree_dist.kernels.rows import measure_rows, step_rows
from bpiree_dist.kernels.stages import ROUGH
from bpiree_dist.methods.working_set.assignment import Assignment, Descent
from bpiree_dist.methods.working_set.pool import Pool
from bpiree_dist.methods.working_set.smooth_part import SmoothPart
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.penalties import penalty_code
from bpiree_dist.model.problem import Problem

_ROWS_AT_ONCE = 128


def row_moves(
    problem: Problem,
    lam: float,
    x: Floats,
    gradient: Floats,
    curvature: Floats,
    factor: Floats,
    margin: float,
) -> Floats:
    moves, code = np.empty(len(x)), penalty_code(problem.penalty)
    assert code
    if len(x):
        x, gradient, change = np.ascontiguousarray(x), np.ascontiguousarray(gradient), np.empty(x.shape[1])
        measure_rows(code, lam, x, gradient, curvature, factor, bool(problem.positive), margin, change, moves)
    return moves


class StreamedRefiner:
    """The same alternation of exact steps and Newton's steps as the compiled refinement, without swaps."""

    def __init__(self, problem: Problem, pool: Pool, job: Assignment) -> None:
        self._problem, self._pool, self._job = problem, pool, job
        self._bound = problem.loss.curvature or 1.0
        self._x = np.zeros((len(pool.columns), len(job.responses)))
        self._x[np.searchsorted(job.pool, job.start.support)] = job.start.values
        self._intercept = job.start.intercepts[0] + pool.centre @ self._x
        self._x *= ((pool.norm > 0) / pool.unit)[:, None]
        self._rounds_left = job.rounds
        self._stepped: list[Indices] = [np.empty(0, np.int64)]

    def descend(self) -> Descent:
        job, pool = self._job, self._pool
        reached = []
        for stage, lam in enumerate(job.lams.tolist()):
            smooth, at_rest = self._descend_at(lam, bool(job.wanted[stage]))
            last = not at_rest or len(smooth.x) > job.largest_support or smooth.loss < job.least_loss
            if job.wanted[stage] or last:
                x = self._x * pool.unit[:, None]
                intercept = self._intercept - pool.centre @ x
                reached.append((stage, x, intercept, smooth.prediction, smooth.loss, smooth.penalty))
            if last:
                break
        stages, xs, intercepts, predictions, losses, penalties = map(np.array, zip(*reached, strict=True))
        return Descent(
            stages, xs, intercepts, predictions, losses, penalties, pool.unit, np.concatenate(self._stepped)
        )

    def _descend_at(self, lam: float, wanted: bool) -> tuple[SmoothPart, bool]:
        job, pool, problem = self._job, self._pool, self._problem
        tolerance = job.tolerance * job.scale
        while True:
            support = np.flatnonzero(self._x.any(axis=1))
            smooth = SmoothPart(
                problem, pool.subset(support), job.responses, lam, self._x[support], self._intercept
            )
            enough = tolerance if wanted else tolerance + ROUGH * np.sqrt(smooth.loss)
            if self._rounds_left == 0:
                return smooth, False
            settled = smooth.settle(0.5 * enough)
            self._x[support], self._intercept = smooth.x, smooth.intercept
            residual = smooth.residual()
            curvature = self._bound * pool.norm
            moves = row_moves(
                problem, lam, self._x, pool.correlate(residual), curvature, pool.factor, REFINE_MARGIN
            )
            movers = np.flatnonzero(moves > enough)
            if settled and not len(movers):
                return smooth, True
            self._rounds_left -= 1
            if problem.intercept:  # it must not depend on Newton's steps alone
                self._intercept = self._intercept - residual.sum(axis=1) / (self._bound * pool.weights.sum())
            # Rounded, so that duplicate columns tie and the lower index goes first.
            self._step(lam, movers[np.argsort(-moves[movers].astype(np.float32), kind="stable")], residual)

    def _step(self, lam: float, movers: Indices, residual: Floats) -> None:
        code, positive = penalty_code(self._problem.penalty), bool(self._problem.positive)
        assert code
        at_once = min(_ROWS_AT_ONCE, self._pool.holdable)
        for start in range(0, len(movers), at_once):
            queue = movers[start : start + at_once]
            positions, order = np.unique(queue, return_inverse=True)
            group = self._pool.subset(positions)
            x, gradient = self._x[queue], np.ascontiguousarray(group.correlate(residual)[order])
            gram = self._bound * group.gram()[np.ix_(order, order)]
            np.fill_diagonal(gram, self._bound * group.norm[order])
            step_rows(
                code,
                lam,
                x,
                gradient,
                gram,
                group.factor[order],
                positive,
                REFINE_MARGIN,
                np.empty(x.shape[1]),
            )
            before = self._x[positions]
            self._x[queue] = x
            residual = residual + self._bound * group.weights * group.combine(self._x[positions] - before)
        if self._job.records_steps:
            self._stepped.append(movers)
