"""Rank any columns of A as replacements for those of a support, which need not be among them."""

from bpiree_dist.core.prices cimport Prices, end_of_slice
from bpiree_dist.core.ranking cimport LAST_INDEX, key_of
from bpiree_dist.core.tuning cimport PROMISING
from bpiree_dist.core.vectors cimport copy

import numpy as np


def promising(keys):
    """The groups in these heaps that might pay in place of a block of the support."""
    return LAST_INDEX - (keys[keys >= key_of(PROMISING, LAST_INDEX)] & LAST_INDEX)


cdef inline bint is_barred(Blocks blocks, Py_ssize_t group) noexcept nogil:
    """In every task."""
    while group < blocks.count and blocks.norm[group] == 0.0:
        group += blocks.n_groups
    return group >= blocks.count


cdef class Rivals:
    cdef int rank(self, Columns columns, Blocks blocks, View view) except -1 nogil:
        """Offer each of these groups to the heaps."""
        return 0


cdef class PricedRivals(Rivals):
    """By their gain once the rest of the support is refitted; see prices.pyx.

    Args:
        vectors: the support's columns, times the Hessian's row weights.
        hessian, values: on those columns.
        starts: of its blocks. Those without a penalty come last.
        weights: the Hessian's; None where the columns' own norms are under them.
        keys: a heap for each penalised block, and a last one for additions.
        ridge: which `hessian` includes. A fixed sum counts through the gradient alone.
    """

    cdef const double[:, ::1] vectors, weights
    cdef double ridge
    cdef Prices prices

    def __init__(
        self, vectors, const double[:, ::1] hessian, const double[:, ::1] values, starts, weights, keys,
        double ridge,
    ):
        cdef Py_ssize_t i
        self.vectors = vectors
        self.weights = np.empty((0, 0)) if weights is None else weights[None]
        self.keys = keys
        self.ridge = ridge
        self.prices = Prices()
        self.prices.size_support(starts, values.shape[1])
        for i in range(self.prices.rank):
            copy(&self.prices.root.table[i, 0], &hessian[i, 0], i + 1)
            copy(&self.prices.values.table[i, 0], &values[i, 0], values.shape[1])
        self.prices.factor()

    cdef int rank(self, Columns columns, Blocks blocks, View view) except -1 nogil:
        cdef Py_ssize_t leaving, stop, first = 0, last = self.keys.shape[0] - 1, width = self.keys.shape[1]
        self.prices.is_bounded = blocks.is_bounded
        while first < blocks.n_groups:
            stop = end_of_slice(
                blocks.group_starts, first, blocks.n_groups, self.prices.slice_size(view.room)
            )
            self._take(columns, blocks, view.gradient, first, stop)
            for leaving in range(last):
                self.prices.rank_for(leaving, &self.keys[leaving, 0], width, view.first_group + first)
            self.prices.rank_for(self.prices.count, &self.keys[last, 0], width, view.first_group + first)
            columns.runner.poll()
            first = stop
        return 0

    cdef int _take(
        self, Columns columns, Blocks blocks, const double* gradient, Py_ssize_t first, Py_ssize_t stop
    ) except -1 nogil:
        """Make the groups first:stop the candidates."""
        cdef Py_ssize_t group, j, task, i, start = blocks.group_starts[first], end = blocks.group_starts[stop]
        self.prices.size_candidates(blocks.group_starts[first:stop + 1])
        columns.correlate(
            columns.everything[start:end], self.vectors,
            self.prices.products.table[:self.prices.rank, :end - start],
        )
        if self.weights.shape[0]:
            self._weigh_norms(columns, start, end)
        else:
            copy(&self.prices.norms.table[0, 0], &columns.norm[start], end - start)
        for task in range(blocks.n_tasks):
            for j in range(start, end):
                i = j * blocks.column_step + task * blocks.task_step
                self.prices.take_gradient(task, j - start, gradient[i], blocks, i)
        for group in range(first, stop):  # a column of norm 0 is not priced
            for j in range(blocks.group_starts[group] - start, blocks.group_starts[group + 1] - start):
                if is_barred(blocks, group):
                    self.prices.norms.table[0, j] = 0.0
                elif self.ridge:
                    self.prices.norms.table[0, j] += self.ridge
        self.prices.project()
        return 0

    cdef int _weigh_norms(self, Columns columns, Py_ssize_t start, Py_ssize_t end) except -1 with gil:
        cdef double[:, :, ::1] sums = np.empty((2, 1, end - start))
        with nogil:
            columns.power_sums(columns.everything[start:end], self.weights, sums)
            copy(&self.prices.norms.table[0, 0], &sums[1, 0, 0], end - start)
        return 0
