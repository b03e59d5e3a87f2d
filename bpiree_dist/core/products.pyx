"""Where the entries of the Hessian come from: weighted products of the working set's columns.

The Hessian is over *variables*, each named by its first coordinate. Where the tasks share one Gram matrix, a
variable is a column in all of them; otherwise it is a single coordinate.
"""

from bpiree_dist.core.blocks cimport column_of, task_of
from bpiree_dist.core.triangle cimport entry_of
from bpiree_dist.core.tuning cimport ROUGH_FROM, SHARED_FROM
from bpiree_dist.core.vectors cimport dot

import numpy as np


cdef class Products:
    def __init__(self, Datafit datafit):
        self.columns = datafit.columns
        self.blocks = datafit.blocks
        self.loss = datafit.loss
        self.augmentation = datafit.augmentation
        self.sides = self.blocks.tasks_each
        self.curvature = 1.0
        self._tile = Scratch()
        self._picks, self._positions = np.empty((2, 2, self.columns.size), np.int64)

    cdef int take_weights(
        self, Datafit datafit, double damping, Py_ssize_t size, bint may_part
    ) except -1 nogil:
        """Take the loss's curvature at the present point, for a Hessian on about `size` coordinates.

        Only if they `may_part` can the tasks get weights of their own.
        """
        return 0

    cdef bint outgrows(self, Py_ssize_t size) noexcept nogil:
        """Whether a Hessian on so many coordinates calls for other weights than those that were taken."""
        return False

    cdef int cross(
        self, const int64_t[::1] left, const int64_t[::1] right, double[:, ::1] out
    ) except -1 nogil:
        cdef Py_ssize_t i
        self._cross_of_loss(left, right, out)
        for i in range(0 if self.augmentation is None else left.shape[0]):
            self.augmentation.add_products(left[i], right, &out[i, 0])
        return 0

    cdef int diagonal(self, const int64_t[::1] variables, double[::1] out) except -1 nogil:
        cdef Py_ssize_t j
        self._diagonal_of_loss(variables, out)
        for j in range(0 if self.augmentation is None else variables.shape[0]):
            self.augmentation.add_products(variables[j], variables[j:j + 1], &out[j])
        return 0

    cdef int _cross_of_loss(
        self, const int64_t[::1] left, const int64_t[::1] right, double[:, ::1] out
    ) except -1 nogil:
        return 0

    cdef int _diagonal_of_loss(self, const int64_t[::1] variables, double[::1] out) except -1 nogil:
        return 0

    cdef int _cross_picked(
        self, Py_ssize_t n_left, Py_ssize_t n_right, const double[::1] weights, double scale, bint exact,
        double[:, ::1] out,
    ) except -1 nogil:
        """Fill in the entries of `out` between the variables that were picked on either side."""
        cdef Py_ssize_t i, j
        if n_left == out.shape[0] and n_right == out.shape[1] and scale == 1.0:
            return self.columns.cross(
                self._positions[0, :n_left], self._positions[1, :n_right], weights, out, exact
            )
        if n_left and n_right:
            self._tile.fit(n_left, n_right)
            self.columns.cross(
                self._positions[0, :n_left], self._positions[1, :n_right], weights,
                self._tile.table[:n_left, :n_right], exact,
            )
        for i in range(n_left):
            for j in range(n_right):
                out[self._picks[0, i], self._picks[1, j]] = scale * self._tile.table[i, j]
        return 0


cdef class LeastSquares(Products):
    """The Gram matrix never changes, so what is known of it is not computed again.

    Args:
        whole: all of it, or None.
        kept: an earlier working set's `Triangle`, or None.
        kept_places: each column's place in that, or −1.
    """

    def __init__(self, Datafit datafit, GramRows whole=None, Triangle kept=None, kept_places=None):
        Products.__init__(self, datafit)
        self._whole = whole
        if whole is None:
            self._kept = kept
            self._kept_places = np.full(self.columns.size, -1, np.int64) if kept is None else kept_places

    cdef int _cross_of_loss(
        self, const int64_t[::1] left, const int64_t[::1] right, double[:, ::1] out
    ) except -1 nogil:
        cdef Py_ssize_t i, j, n_left, n_right, place
        cdef const double* line
        if self._whole is not None:
            for j in range(right.shape[0]):
                self._positions[1, j] = column_of(self.blocks, right[j])
            for i in range(left.shape[0]):
                line = self._whole.row(column_of(self.blocks, left[i]))
                for j in range(right.shape[0]):
                    out[i, j] = line[self._positions[1, j]]
            return 0
        n_left = self._pick(0, left, False, True)
        self._cross_picked(n_left, self._pick(1, right, True, True), self.loss.weights, 1.0, True, out)
        if n_left == left.shape[0]:
            return 0
        n_left = self._pick(0, left, True, False)
        self._cross_picked(n_left, self._pick(1, right, False, True), self.loss.weights, 1.0, True, out)
        n_right = self._pick(1, right, True, False)
        for i in range(n_left):
            place = self._kept_places[self._positions[0, i]]
            for j in range(n_right):
                out[self._picks[0, i], self._picks[1, j]] = entry_of(
                    self._kept, place, self._kept_places[self._positions[1, j]]
                )
        return 0

    cdef int _diagonal_of_loss(self, const int64_t[::1] variables, double[::1] out) except -1 nogil:
        cdef Py_ssize_t j
        for j in range(variables.shape[0]):
            out[j] = self.columns.norm[column_of(self.blocks, variables[j])]
        return 0

    cdef Py_ssize_t _pick(
        self, int side, const int64_t[::1] variables, bint known, bint fresh
    ) noexcept nogil:
        """Those whose columns were kept, or the others, or both. Returns how many."""
        cdef Py_ssize_t j, column, count = 0
        for j in range(variables.shape[0]):
            column = column_of(self.blocks, variables[j])
            if (known if self._kept_places[column] >= 0 else fresh):
                self._picks[side, count] = j
                self._positions[side, count] = column
                count += 1
        return count


cdef class Weighted(Products):
    """Under any other loss the rows are weighted by its curvature, less what couples rows or tasks."""

    def __init__(self, Datafit datafit):
        Products.__init__(self, datafit)
        self._weights = np.empty((self.blocks.n_tasks + 1, self.columns.n_rows))
        self._sums = np.empty((2, 1, self.columns.size))
        self._coupling = Scratch()
        self._images = Scratch()
        self._has_image = np.zeros(self.columns.size, np.uint8)

    cdef int take_weights(
        self, Datafit datafit, double damping, Py_ssize_t size, bint may_part
    ) except -1 nogil:
        """They are damped, since where the loss is flat or concave the quadratic would have no minimum."""
        cdef Py_ssize_t task, i, rows, n = self.columns.n_rows, n_tasks = self.blocks.n_tasks
        cdef double mean = 0.0
        cdef double bound
        for task in range(n_tasks):
            for i in range(n):
                self._weights[task, i] = max(datafit.diagonal[task, i], 0.0)
                mean += self._weights[task, i]
        mean /= n_tasks * self.loss.total_weight
        bound = self.loss.curvature(datafit.diagonal)
        self.curvature = max(mean, 1e-3 * bound)
        for task in range(n_tasks):
            for i in range(n):
                self._weights[task, i] += damping * bound * self.loss.weights[i]
        if self.loss.joins_rows or self.loss.joins_tasks:
            rows = self.loss.coupling_room(datafit.z)
            self._coupling.fit(rows, n)
            self._n_coupled = self.loss.coupling(datafit.z, self._coupling.table[:rows, :n])
        self.sides = 1
        if self.blocks.tasks_each > 1 and (self.outgrows(size) or not may_part):
            self._share_weights()
        self._is_exact = 0.5 * n * (size / <double>self.sides) ** 2 < ROUGH_FROM
        if self.loss.joins_rows:
            self._is_exact |= self._rows_cancel(datafit.z[0])
            self._images.fit(self.columns.size, self._n_coupled)
            for i in range(self.columns.size):
                self._has_image[i] = False
        return 0

    cdef bint outgrows(self, Py_ssize_t size) noexcept nogil:
        """A Gram matrix for each pair of tasks is exact, but many cost more than the steps they save."""
        cdef double multiplications = <double>size * size * self.columns.n_rows
        cdef bint is_large = size > SHARED_FROM and multiplications > 10 * ROUGH_FROM
        return self.sides < self.blocks.tasks_each and (is_large or self.blocks.n_tasks > 32)

    cdef double _own_weight(self, Py_ssize_t task, Py_ssize_t row) noexcept nogil:
        if self.loss.joins_tasks and self._n_coupled:
            return max(self._weights[task, row] - self._coupling.table[task, row] ** 2, 0.0)
        return self._weights[task, row]

    cdef void _share_weights(self) noexcept nogil:
        """The tasks' mean. Under coupling it is raised, since moving all classes alike changes nothing."""
        cdef Py_ssize_t task, i, n_tasks = self.blocks.n_tasks
        cdef double total
        for i in range(self.columns.n_rows):
            total = 0.0
            for task in range(n_tasks):
                total += self._own_weight(task, i)
            self._weights[0, i] = total / (n_tasks - self.loss.joins_tasks)
        self.sides = n_tasks
        self._n_coupled = 0

    cdef bint _rows_cancel(self, const double[::1] z) noexcept nogil:
        """As events come into order the coupling all but cancels the diagonal along z, and digits count."""
        cdef double diagonal = 0.0, coupled = 0.0
        cdef Py_ssize_t i
        for i in range(z.shape[0]):
            diagonal += self._weights[0, i] * z[i] * z[i]
        for i in range(self._n_coupled):
            coupled += dot(&self._coupling.table[i, 0], &z[0], z.shape[0]) ** 2
        return coupled > 0.8 * diagonal

    cdef int _cross_of_loss(
        self, const int64_t[::1] left, const int64_t[::1] right, double[:, ::1] out
    ) except -1 nogil:
        cdef Py_ssize_t first, second, n_left, n_right, i, j, kinds = self.blocks.n_tasks // self.sides
        cdef double scale
        cdef const double* image
        for first in range(kinds):
            n_left = self._pick(0, left, first)
            for second in range(kinds if n_left else 0):
                n_right = self._pick(1, right, second)
                if first == second or self.loss.joins_tasks:
                    scale = self._pair_weights(first, second)
                    self._cross_picked(
                        n_left, n_right, self._weights[self.blocks.n_tasks], scale, self._is_exact, out
                    )
                    continue
                for i in range(n_left):
                    for j in range(n_right):
                        out[self._picks[0, i], self._picks[1, j]] = 0.0
        if self.loss.joins_rows:
            self._find_images(left)
            self._find_images(right)
            for i in range(left.shape[0]):
                for j in range(right.shape[0]):
                    image = &self._images.table[right[j], 0]
                    out[i, j] -= dot(&self._images.table[left[i], 0], image, self._n_coupled)
        return 0

    cdef int _diagonal_of_loss(self, const int64_t[::1] variables, double[::1] out) except -1 nogil:
        cdef Py_ssize_t task, j, count
        cdef const double* image
        for task in range(self.blocks.n_tasks // self.sides):
            count = self._pick(0, variables, task)
            self._pair_weights(task, task)
            self.columns.power_sums(
                self._positions[0, :count], self._weights[self.blocks.n_tasks:], self._sums[:, :, :count]
            )
            for j in range(count):
                out[self._picks[0, j]] = self._sums[1, 0, j]
        if self.loss.joins_rows:
            self._find_images(variables)
            for j in range(variables.shape[0]):
                image = &self._images.table[variables[j], 0]
                out[j] -= dot(image, image, self._n_coupled)
        return 0

    cdef Py_ssize_t _pick(self, int side, const int64_t[::1] variables, Py_ssize_t task) noexcept nogil:
        """Those of this task. Returns how many."""
        cdef Py_ssize_t j, count = 0
        for j in range(variables.shape[0]):
            if task_of(self.blocks, variables[j]) == task:
                self._picks[side, count] = j
                self._positions[side, count] = column_of(self.blocks, variables[j])
                count += 1
        return count

    cdef double _pair_weights(self, Py_ssize_t first, Py_ssize_t second) noexcept nogil:
        """Put the sizes of the weights between two tasks in the last line. Returns their multiplier."""
        cdef Py_ssize_t i, line = self.blocks.n_tasks
        cdef bint is_coupled = self.loss.joins_tasks and self._n_coupled
        for i in range(self.columns.n_rows):
            if first == second:
                self._weights[line, i] = self._own_weight(first, i)
            else:
                self._weights[line, i] = self._coupling.table[first, i] * self._coupling.table[second, i]
        if first != second:
            return -1.0
        # Rounded weights must not make the Hessian indefinite.
        return 1.03 if is_coupled and not self._is_exact else 1.0

    cdef int _find_images(self, const int64_t[::1] variables) except -1 nogil:
        cdef Py_ssize_t j, k, count = 0
        for j in range(variables.shape[0]):
            if not self._has_image[variables[j]]:
                self._has_image[variables[j]] = True
                self._positions[0, count] = variables[j]
                count += 1
        self._tile.fit(self._n_coupled, count)
        self.columns.correlate(
            self._positions[0, :count], self._coupling.table[:self._n_coupled, :self.columns.n_rows],
            self._tile.table[:self._n_coupled, :count],
        )
        for j in range(count):
            for k in range(self._n_coupled):
                self._images.table[self._positions[0, j], k] = self._tile.table[k, j]
        return 0
