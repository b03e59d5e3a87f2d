"""Quadratic terms in x that count as part of f: a ridge term, and the augmented Lagrangian of a fixed sum.

    ridge/2·‖x‖²  +  Σ over the tasks of  multiplier·miss + stiffness/2·miss²,   miss = rowᵀx − total

They join the value, the gradient and the Hessian, so that Newton's steps and the prices of swaps are exact
with them, and the penalty stays concave. `Multipliers` moves those until nothing is missed.
"""

from libc.math cimport fabs, sqrt

from bpiree_dist.core.blocks cimport column_of, size_of, task_of
from bpiree_dist.core.tuning cimport ROUNDING, STIFFNESS

import numpy as np


cdef class Augmentation:
    """Only the first `n_features` columns take part. `row` has their units in the sum, and 0 for others."""

    def __init__(self, Blocks blocks, Py_ssize_t n_features, double ridge, row, total):
        self.blocks = blocks
        self.n_features = n_features
        self.ridge = ridge
        self.has_sum = total is not None
        self.multipliers, self.misses, self.tilts = np.zeros((3, blocks.n_tasks))
        self.row = row
        blocks.added = self._added = np.zeros(blocks.count)
        if self.has_sum:
            self.total = total
            self.first_stiffness = STIFFNESS * self._typical_curvature()
        self.set_stiffness(self.first_stiffness)

    def _typical_curvature(self):
        """The median, per unit of the sum."""
        squares = np.add.reduceat(np.square(self.row), self.blocks.group_starts[:self.blocks.n_groups])
        norms = np.asarray(self.blocks.norm)[:self.blocks.n_groups]
        counts = (squares > 0.0) & (norms > 1e-90)
        return np.median((norms[counts] + self.ridge) / squares[counts]) if counts.any() else 1.0

    cdef void begin(self) noexcept nogil:
        """Turn to another fit."""
        self.multipliers[:] = 0.0
        if self.stiffness != self.first_stiffness:
            self.set_stiffness(self.first_stiffness)

    cdef void set_stiffness(self, double stiffness) noexcept nogil:
        """Whoever calls this must have the Hessian and the thresholds made anew."""
        cdef Py_ssize_t block, group, first, stop
        self.stiffness = stiffness
        for block in range(self.blocks.count):
            group = block % self.blocks.n_groups if block >= self.blocks.n_groups else block
            first = self.blocks.group_starts[group]
            stop = self.blocks.group_starts[group + 1]
            if first < self.n_features:
                self._added[block] = self.ridge
                if self.has_sum:
                    self._added[block] += stiffness * size_of(&self.row[0], first, stop) ** 2

    cdef double value(self, const double[::1] x, const int64_t[::1] positions) noexcept nogil:
        """x is zero outside these columns."""
        cdef Py_ssize_t task, k, j, step = self.blocks.column_step
        cdef const double* own
        cdef double miss, part, value = 0.0
        self._magnitude = 0.0
        for task in range(self.blocks.n_tasks):
            own = &x[task * self.blocks.task_step]
            miss = -self.total
            for k in range(positions.shape[0]):
                j = positions[k]
                if own[j * step] != 0.0 and j < self.n_features:
                    value += 0.5 * self.ridge * own[j * step] ** 2
                    part = self.row[j] * own[j * step]
                    miss += part
                    self._magnitude += fabs(part)
            value += miss * (self.multipliers[task] + 0.5 * self.stiffness * miss)
            self.misses[task] = miss
            self.tilts[task] = self.multipliers[task] + self.stiffness * miss
        return value

    cdef double miss(self) noexcept nogil:
        """How far the sums were off at the last `value`, beyond their rounding error, as a move."""
        cdef double miss = size_of(&self.misses[0], 0, self.blocks.n_tasks)
        return max(miss - ROUNDING * self._magnitude, 0.0) * sqrt(self.stiffness)

    cdef void add_gradient(
        self, const double[::1] x, const int64_t[::1] positions, double[::1] gradient
    ) noexcept nogil:
        """On these columns, under the present `tilts`."""
        cdef Py_ssize_t task, k, i, step = self.blocks.column_step
        cdef double tilt
        for task in range(self.blocks.n_tasks):
            tilt = self.tilts[task]
            for k in range(positions.shape[0]):
                if positions[k] < self.n_features:
                    i = positions[k] * step + task * self.blocks.task_step
                    gradient[i] += self.ridge * x[i] + tilt * self.row[positions[k]]

    cdef void add_products(self, Py_ssize_t left, const int64_t[::1] right, double* out) noexcept nogil:
        """The Hessian's entries between one coordinate and some others."""
        cdef Py_ssize_t k, other, column = column_of(self.blocks, left), task = task_of(self.blocks, left)
        if column >= self.n_features:
            return
        for k in range(right.shape[0] if self.ridge else 0):
            out[k] += self.ridge if right[k] == left else 0.0
        for k in range(right.shape[0] if self.has_sum else 0):
            if task_of(self.blocks, right[k]) == task:
                other = column_of(self.blocks, right[k])
                out[k] += self.stiffness * (self.row[column] * self.row[other])
