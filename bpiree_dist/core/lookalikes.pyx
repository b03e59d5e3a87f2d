"""Find the rivals of a large support, at the cost of a few products and not one for each of its columns.

    add up the support's columns in bundles, each with length 1 and an arbitrary sign
    a column that resembles one of a bundle's stands out in its product with that sum
    rank it by that cosine, plus its gradient over the bundle's weakest strength

A column's strength is the length of its part of the fit. A swap can pay only where that score is near 1 or
more. Unrelated columns have cosines of about √(bundle's size/rows), so the more rows, the fewer bundles.
"""

from libc.math cimport INFINITY, fabs, sqrt

from bpiree_dist.core.designs.design cimport EXACT
from bpiree_dist.core.prices cimport end_of_slice
from bpiree_dist.core.ranking cimport key_of, offer
from bpiree_dist.core.tuning cimport (
    NEIGHBOURHOOD, PROMISING, ROWS_A_BUNDLED_COLUMN, SCREENED_ROWS, SIGNIFICANT,
)

import numpy as np

cdef enum:
    # What follows a bundle's vector.
    NOISE, WEAKEST, EXTRAS


cdef inline double sign_at(Py_ssize_t index) noexcept nogil:
    """A fixed pattern with no short period: the top bit of a multiple of the golden ratio."""
    return 1.0 if (<unsigned long long>index * 0x9E3779B97F4A7C15ULL) >> 63 else -1.0


cdef inline double group_size(Blocks blocks, const double* vector, Py_ssize_t group) noexcept nogil:
    """The 2-norm of a group's entries in all the tasks."""
    cdef Py_ssize_t j, task
    cdef double square = 0.0
    for j in range(blocks.group_starts[group], blocks.group_starts[group + 1]):
        for task in range(blocks.n_tasks):
            square += vector[j * blocks.column_step + task * blocks.task_step] ** 2
    return sqrt(square)


cdef inline double typical_length(Blocks blocks, Py_ssize_t group) noexcept nogil:
    """Of one of its columns."""
    return sqrt(blocks.norm[group] / (blocks.group_starts[group + 1] - blocks.group_starts[group]))


cdef class Bundles:
    """Of a support among so many columns. A bundle holds neighbours in their order."""

    def __init__(self, Py_ssize_t n_columns):
        self.positions = np.empty(n_columns, np.int64)
        self.vectors = Scratch()
        self._lines = np.empty((2, n_columns))  # strengths, and coefficients

    def of_point(self, Columns columns, Blocks blocks, positions, values, weights, Py_ssize_t most):
        """The table that `Lookalikes` takes, with at most so many bundles. `values` are (positions, tasks).

        None if no other of these columns resembles one of the support's.
        """
        flat = np.zeros(blocks.size)
        flat[positions[:, None] * blocks.column_step + np.arange(blocks.n_tasks) * blocks.task_step] = values
        cdef const double[::1] x = flat, row_weights = weights
        with nogil:
            self.list_support(columns, blocks, &x[0])
            self.add_up(columns, row_weights, self.size, most)
        table = np.array(self.vectors.table[:self.count, :columns.n_rows + EXTRAS])
        cdef Lookalikes lookalikes = Lookalikes(table, np.zeros((self.count, 1), np.int64))
        with nogil:  # only their number counts, so x may stand in for the gradient
            lookalikes.rank(columns, blocks, View(&x[0], &x[0], 1.0, 0, 1 << 18))
        return table if lookalikes.count else None

    cdef void list_support(self, Columns columns, Blocks blocks, const double* x) noexcept nogil:
        """Its penalised columns, but for groups too wide to be swapped."""
        cdef Py_ssize_t group, j
        cdef double size
        cdef bint is_narrow
        self.size = 0
        for group in range(blocks.n_groups):
            is_narrow = blocks.group_starts[group + 1] - blocks.group_starts[group] <= NEIGHBOURHOOD
            size = group_size(blocks, x, group) if is_narrow and blocks.factor[group] > 0.0 else 0.0
            for j in range(blocks.group_starts[group], blocks.group_starts[group + 1] if size else 0):
                if columns.norm[j] > 0.0:
                    self.positions[self.size] = j
                    self._lines[0, self.size] = size * typical_length(blocks, group)
                    self.size += 1

    cdef int add_up(
        self, Columns columns, const double[::1] weights, Py_ssize_t largest, Py_ssize_t most
    ) except -1 nogil:
        """In bundles as large as the rows allow, up to the `largest`; larger, to make `most` at most."""
        cdef Py_ssize_t bundle, start, stop, k, i, n = columns.n_rows, rows = 0
        cdef double square, weakest
        cdef double* vector
        self.each = min(n // ROWS_A_BUNDLED_COLUMN, largest, self.size)
        self.each = max(self.each, (self.size + most - 1) // most, 1)
        self.count = (self.size + self.each - 1) // self.each
        self.vectors.fit(self.count, n + EXTRAS)
        for i in range(n):
            rows += weights[i] > 0.0
        for bundle in range(self.count):
            start = bundle * self.each
            stop = min(start + self.each, self.size)
            weakest = INFINITY
            for k in range(start, stop):
                self._lines[1, k] = sign_at(k) / sqrt(columns.norm[self.positions[k]])
                weakest = min(weakest, self._lines[0, k])
            columns.combine(
                self.positions[start:stop], self._lines[1:, start:stop],
                self.vectors.table[bundle:bundle + 1, :n],
            )
            vector = &self.vectors.table[bundle, 0]
            square = 0.0
            for i in range(n):
                square += weights[i] * vector[i] ** 2
                vector[i] *= weights[i]
            vector[n + NOISE] = sqrt(square / rows)
            vector[n + WEAKEST] = weakest
        return 0


cdef class Lookalikes(Rivals):
    """`bundles` is the table of `Bundles`, and `keys` has a heap for each. A group goes to one at most."""

    def __init__(self, bundles, keys):
        self.bundles = bundles
        self.keys = keys
        self._products = Scratch()

    cdef int rank(self, Columns columns, Blocks blocks, View view) except -1 nogil:
        cdef Py_ssize_t group, start, end, stop, first = 0, count = self.bundles.shape[0]
        cdef Py_ssize_t most = <Py_ssize_t>max(min(view.room, 1 << 22) / (8 * count + 1), 32.0)
        while count and first < blocks.n_groups:
            stop = end_of_slice(blocks.group_starts, first, blocks.n_groups, most)
            start = blocks.group_starts[first]
            end = blocks.group_starts[stop]
            self._products.fit(count, end - start)
            columns.design.correlate(  # one byte a row is far finer than the noise
                columns.places[start:end], columns.centre[start:end], self.bundles[:, :columns.n_rows],
                self._products.table[:count, :end - start],
                1 if columns.n_rows >= SCREENED_ROWS else EXACT, columns.runner,
            )
            for group in range(first, stop):
                if blocks.factor[group] * blocks.norm[group] > 0.0:
                    self._offer(columns, blocks, view, group, start)
            columns.runner.poll()
            first = stop
        return 0

    cdef void _offer(
        self, Columns columns, Blocks blocks, View view, Py_ssize_t group, Py_ssize_t origin
    ) noexcept nogil:
        """To the bundle that it resembles most. The products begin at the column `origin`."""
        cdef Py_ssize_t bundle, j, nearest = -1, n = columns.n_rows
        cdef double scale, cosine, strength, score, largest = 0.0
        for j in range(blocks.group_starts[group], blocks.group_starts[group + 1]):
            scale = columns.unit[j] / sqrt(columns.norm[j] + 1e-300)
            for bundle in range(self.bundles.shape[0]):
                cosine = fabs(self._products.table[bundle, j - origin]) * scale
                if cosine > largest and cosine > SIGNIFICANT * self.bundles[bundle, n + NOISE]:
                    largest = cosine
                    nearest = bundle
        if nearest < 0 or group_size(blocks, view.x, group) > 0.0:
            return
        self.count += 1
        strength = group_size(blocks, view.gradient, group) / (view.curvature * typical_length(blocks, group))
        score = min(largest, 1.0) + strength / self.bundles[nearest, n + WEAKEST]
        if score > PROMISING:
            offer(&self.keys[nearest, 0], self.keys.shape[1], key_of(score, view.first_group + group))
