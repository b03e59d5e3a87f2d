"""Least squares on all of A from its Gram matrix, at a cost that does not grow with the rows."""

from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t

from bpiree_dist.core.augmentation cimport Augmentation
from bpiree_dist.core.blocks cimport Blocks
from bpiree_dist.core.columns cimport Columns
from bpiree_dist.core.datafit cimport Datafit
from bpiree_dist.core.gram_rows cimport GramRows, SparseGramRows
from bpiree_dist.core.losses cimport Loss
from bpiree_dist.core.tuning cimport ROUNDING
from bpiree_dist.core.vectors cimport clear, copy, dot

import numpy as np


cdef class GramFit(Datafit):
    """The quadratic about an *anchor*, where the loss and its gradient came from the columns.

    Its rounding error grows with the distance from there, and the anchor is moved up once that could matter.
    """

    cdef GramRows gram
    cdef double[:, ::1] gradients_at_zero  # by problem and task
    cdef double[::1] anchor, anchor_gradient
    cdef double anchor_value
    cdef int64_t[::1] both_supports  # the anchor's, and then the present point's
    cdef Py_ssize_t n_anchored
    cdef double loss_value
    cdef double distance  # Σ |x − anchor|·(the column's norm)
    cdef double[:, ::1] rise  # of the gradient since the anchor, by task

    def __init__(self, Columns columns, Blocks blocks, Loss loss, Augmentation augmentation, GramRows gram):
        Datafit.__init__(self, columns, blocks, loss, augmentation, None)
        self.gram = gram
        self.both_supports = np.empty(2 * blocks.count, np.int64)
        self.rise = np.empty((blocks.n_tasks, columns.size))
        self.anchor, self.anchor_gradient = np.empty((2, blocks.size))
        self._find_gradients_at_zero()

    cdef _find_gradients_at_zero(self):
        weighted = np.multiply(self.loss.responses, np.negative(self.loss.weights))
        cdef const double[:, ::1] residuals = weighted.reshape(-1, self.columns.n_rows)
        self.gradients_at_zero = np.empty((len(residuals), self.columns.size))
        with nogil:
            self.columns.correlate(self.columns.everything, residuals, self.gradients_at_zero)

    cdef int begin(self, Py_ssize_t problem) except -1 nogil:
        Datafit.begin(self, problem)
        clear(&self.anchor[0], self.anchor.shape[0])
        self.n_anchored = 0
        return self._anchor_at_zero(problem)

    cdef int _anchor_at_zero(self, Py_ssize_t problem) except -1 nogil:
        cdef Py_ssize_t task, j, i, n_tasks = self.blocks.n_tasks
        self.anchor_value = 0.0
        for task in range(n_tasks):
            for j in range(self.columns.size):
                self.anchor_gradient[j * n_tasks + task] = self.gradients_at_zero[problem * n_tasks + task, j]
            for i in range(self.columns.n_rows):
                self.image[task, i] = self.loss.weights[i] * self.loss.responses[problem, task, i]
            self.anchor_value += 0.5 * dot(
                &self.image[task, 0], &self.loss.responses[problem, task, 0], self.columns.n_rows
            )
        return 0

    cdef int evaluate(self) except -1 nogil:
        """z is left as it was."""
        cdef Py_ssize_t task, i, j, count, n_tasks = self.blocks.n_tasks
        cdef double change, sum_of_slopes
        cdef double* gradient = &self.gradient[0]
        cdef const double* anchor_gradient = &self.anchor_gradient[0]
        cdef const double* rise
        if self.is_evaluated and self.has_gradient:
            return 0
        self._list_support()
        count = self._list_moved()
        self.distance = self.value = 0.0
        for task in range(n_tasks):
            for j in range(count):
                i = self._positions[j] * n_tasks + task
                self._by_column[task, j] = self.x[i] - self.anchor[i]
        self.gram.combine(self._positions[:count], self._by_column[:, :count], self.rise, self.columns.runner)
        for task in range(n_tasks):
            rise = &self.rise[task, 0]
            for j in range(self.columns.size):
                gradient[j * n_tasks + task] = anchor_gradient[j * n_tasks + task] + rise[j]
            for j in range(count):
                i = self._positions[j] * n_tasks + task
                change = self._by_column[task, j]
                sum_of_slopes = self.anchor_gradient[i] + self.gradient[i]
                self.value += 0.5 * change * sum_of_slopes
                self.distance += fabs(change) * sqrt(self.columns.norm[self._positions[j]])
        self.loss_value = self.value + self.anchor_value
        self.value = self.loss_value
        if self.augmentation is not None:
            self.value += self.augmentation.value(self.x, self._positions[:count])
            if self.augmentation.has_sum:
                self.augmentation.add_gradient(self.x, self.columns.everything, self.gradient)
            else:
                self.augmentation.add_gradient(self.x, self._positions[:count], self.gradient)
        self.is_evaluated = self.has_gradient = True
        return 0

    cdef Py_ssize_t _list_moved(self) noexcept nogil:
        """Put in `_positions` the columns that are in use here or at the anchor. Returns how many."""
        cdef Py_ssize_t k
        for k in range(self.n_support):
            self.both_supports[self.n_anchored + k] = self.support[k]
        return self._list_columns(self.both_supports[:self.n_anchored + self.n_support])

    cdef int find_z(self) except -1 nogil:
        self.evaluate()
        return self._evaluate_columns()

    cdef int find_gradient(self) except -1 nogil:
        return self.evaluate()

    cdef int find_gradient_on(self, const int64_t[::1] blocks) except -1 nogil:
        return self.evaluate()

    cdef int sharpen(self, double tolerance) except -1 nogil:
        cdef Py_ssize_t k
        self.evaluate()
        cdef double reach = self.distance + sqrt(2.0 * self.anchor_value)
        cdef bint is_gradient_sharp = ROUNDING * self.distance <= tolerance
        cdef bint is_value_sharp = ROUNDING * reach**2 <= 1e-10 * self.loss_value
        if self.distance == 0.0 or (is_gradient_sharp and is_value_sharp):
            return 0
        self._evaluate_loss()
        self._correlate(self.columns.everything)
        copy(&self.anchor[0], &self.x[0], self.x.shape[0])
        copy(&self.anchor_gradient[0], &self.gradient[0], self.x.shape[0])
        self.anchor_value = self.value
        for k in range(self.n_support):
            self.both_supports[k] = self.support[k]
        self.n_anchored = self.n_support
        self.forget()
        return 1


cdef class SparseGramFit(GramFit):
    """For sparse responses, which are made dense only where the rows are needed, one at a time.

    Args:
        responses: a CSC array with a column for each problem.
        shifts: are taken from each.
        losses: each one's at X = 0.
    """

    cdef const int64_t[::1] starts, rows
    cdef const double[::1] values, shifts, losses
    cdef Py_ssize_t problem
    cdef double[:, :, ::1] dense  # which is the loss's only problem

    def __init__(
        self, Columns columns, Blocks blocks, Loss loss, Augmentation augmentation, SparseGramRows gram,
        responses, shifts, losses,
    ):
        GramFit.__init__(self, columns, blocks, loss, augmentation, gram)
        self.starts = responses.indptr.astype(np.int64)
        self.rows = responses.indices.astype(np.int64)
        self.values = responses.data
        self.shifts = shifts
        self.losses = losses
        loss.responses = self.dense = np.empty((1, 1, columns.n_rows))

    cdef _find_gradients_at_zero(self):
        self.gradients_at_zero = np.empty((1, self.columns.size))

    cdef int _anchor_at_zero(self, Py_ssize_t problem) except -1 nogil:
        cdef Py_ssize_t j, start = self.starts[problem], stop = self.starts[problem + 1]
        self.problem = problem
        self.loss.problem = 0
        (<SparseGramRows>self.gram).correlate(
            self.rows[start:stop], self.values[start:stop], self.shifts[problem], self.gradients_at_zero
        )
        for j in range(self.columns.size):
            self.anchor_gradient[j] = -self.gradients_at_zero[0, j]
        self.anchor_value = self.losses[problem]
        return 0

    cdef int _evaluate_loss(self) except -1 nogil:
        cdef Py_ssize_t k
        for k in range(self.columns.n_rows):
            self.dense[0, 0, k] = -self.shifts[self.problem]
        for k in range(self.starts[self.problem], self.starts[self.problem + 1]):
            self.dense[0, 0, self.rows[k]] += self.values[k]
        return GramFit._evaluate_loss(self)
