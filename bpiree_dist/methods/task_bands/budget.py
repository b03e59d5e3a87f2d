"""How the budget sizes the bands, the sketch and the working sets."""

import math

import numpy as np

from bpiree_dist.model.problem import Problem
from bpiree_dist.model.spill import NEGLIGIBLE

_BAND_COPIES = 20  # some eight of a band are alive at once, in under half of the budget
_WIDEST_BAND = 4096  # tasks; more make no product faster
_SKETCH_COPIES = 32  # twice what the default method asks for, since its working sets grow with the tasks too
_GRAM_COPIES = 20  # some twelve matrices of that size are alive at once
_SCAN_BYTES = 200  # for each column of A, while a scan's sums are judged


def tasks_in_band(memory: int, length: int) -> int:
    """Where each task has so many numbers."""
    return max(1, min(memory // (8 * _BAND_COPIES * length), _WIDEST_BAND))


def memory_for_sketch(n_rows: int, n_tasks: int) -> int:
    return 8 * _SKETCH_COPIES * n_rows * n_tasks


def memory_for_columns(count: int) -> int:
    return 8 * _GRAM_COPIES * count**2


def most_columns(memory: int) -> int:
    """Of a working set."""
    return math.isqrt(max(memory, NEGLIGIBLE) // memory_for_columns(1))


def least_memory(problem: Problem, n_tasks: int, n_lams: int) -> int:
    """For a sketch of one task, a scan's sums, the intercepts and any one group. X itself can lie on disk."""
    n, q = problem.matrix.shape
    for_scan = _SCAN_BYTES * q
    for_intercepts = 8 * n_lams * n_tasks * (problem.intercept + problem.n_covariates)
    starts = problem.grouping.starts
    largest_group = 1 if starts is None else int(np.diff(starts).max())
    beside = max(for_scan, 2 * for_intercepts, memory_for_columns(largest_group))
    return max(memory_for_sketch(n, 1), beside if beside > NEGLIGIBLE else 0)
