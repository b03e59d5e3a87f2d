"""How the budget sizes the bands, the sketch and the working sets."""

import math
from bisect import bisect_right
from functools import partial

import numpy as np

from bpiree_dist.model.problem import Problem
from bpiree_dist.model.spill import NEGLIGIBLE

_BAND_COPIES = 20  # some eight of a band are alive at once, in under half of the budget
_WIDEST_BAND = 4096  # tasks; more make no product faster
_RESIDUAL_COPIES = 16  # that the default method holds of a sketch's residual
_SOLVER_COPIES = 24  # and of its x on a working set
_GROWTH = 5  # a working set of the default method has so many times the support's columns
POOL_SIZE = 256  # and these more, where the budget cannot hold a sketch's x on all of A
_GRAM_COPIES = 20  # some twelve matrices of that size are alive at once
_BOUNDLESS = 1 << 62
_SCAN_BYTES = 200  # for each column of A, while a scan's sums are judged


def tasks_in_band(memory: int, length: int) -> int:
    """Where each task has so many numbers."""
    return max(1, min(memory // (8 * _BAND_COPIES * length), _WIDEST_BAND))


def largest_proposal(problem: Problem, memory: int) -> int:
    """The support, in columns, beyond which the run on a sketch is ended."""
    return min(problem.matrix.shape[0], most_columns(memory))


def memory_for_sketch(
    problem: Problem, n_tasks: int, memory: int = _BOUNDLESS, takes_all: bool = False
) -> int:
    """For the default method to fit so many tasks: on working sets that `memory` allows, or all of A."""
    n, q = problem.matrix.shape
    columns = q if takes_all else min(q, _GROWTH * largest_proposal(problem, memory) + POOL_SIZE)
    for_residuals = 8 * _RESIDUAL_COPIES * n * n_tasks
    copies = _SOLVER_COPIES * (1 + problem.positive)  # at bounds, each task has a Cholesky factor of its own
    for_both = for_residuals + 8 * copies * columns * n_tasks
    return max(2 * for_residuals, for_both if for_both > NEGLIGIBLE else 0)


def tasks_in_sketch(problem: Problem, memory: int) -> int:
    """The most that the budget holds."""
    return bisect_right(range(1, memory), memory, key=partial(memory_for_sketch, problem, memory=memory))


def memory_for_columns(count: int) -> int:
    return 8 * _GRAM_COPIES * count**2


def most_columns(memory: int) -> int:
    """Of a working set."""
    return math.isqrt(max(memory, NEGLIGIBLE) // memory_for_columns(1))


def least_memory(problem: Problem, n_tasks: int, n_lams: int) -> int:
    """For a sketch of one task, a scan's sums, the intercepts and any one group. X itself can lie on disk."""
    for_scan = _SCAN_BYTES * problem.matrix.shape[1]
    for_intercepts = 8 * n_lams * n_tasks * (problem.intercept + problem.n_covariates)
    starts = problem.grouping.starts
    largest_group = 1 if starts is None else int(np.diff(starts).max())
    beside = max(for_scan, 2 * for_intercepts, memory_for_columns(largest_group))
    return max(memory_for_sketch(problem, 1), beside if beside > NEGLIGIBLE else 0)
