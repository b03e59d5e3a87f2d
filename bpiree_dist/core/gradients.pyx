"""For a scan: the gradient on some columns at many points, from one product with their residuals.

Where a design gains by that, rounded residuals go first. Exact products are then taken only for the support,
and for the columns that a bound on the rounding cannot screen out.
"""

from libc.math cimport sqrt

from bpiree_dist.core.blocks cimport size_of
from bpiree_dist.core.designs.design cimport EXACT
from bpiree_dist.core.tuning cimport SCREENED_ROWS
from bpiree_dist.core.vectors cimport clear

import numpy as np

cdef int FEW_DIGITS = 2  # bytes of each residual that screen genotypes; one would screen out too few
# Rounding changes an entry by at most the largest over 254·256^(digits − 1), as design.pxd says. With 250 the
# bound has 1.6% to spare, for the floating-point error of the products and of the test itself.
cdef double ERROR_DIVISOR = 250 * 256.0 ** (FEW_DIGITS - 1)


cdef Weighing weighing_of(const double[::1] weights) noexcept nogil:
    cdef Weighing sums = Weighing(0.0, 0.0)
    cdef Py_ssize_t i
    for i in range(weights.shape[0]):
        sums.weights += weights[i]
        sums.inverses += 1.0 / weights[i] if weights[i] > 0.0 else 0.0
    return sums


cdef class Gradients:
    """`residuals` are (probes, tasks, n), the gradient of f in z. If it `screens`, they may be rounded."""

    def __init__(self, residuals, bint screens):
        self.n_tasks = residuals.shape[1]
        self.screens = screens and residuals.shape[2] >= SCREENED_ROWS
        self._residuals = residuals.reshape(-1, residuals.shape[2])
        self._residual_sums = residuals.sum(axis=2).ravel()
        if self.screens:
            self._errors = np.linalg.norm(np.abs(residuals).max(axis=2), axis=1) / ERROR_DIVISOR

    cdef begin(self, Columns columns, double total_weight, entries, Py_ssize_t at_once):
        """Turn to these columns. Only those whose large mean would cost digits are centred beforehand."""
        cdef Py_ssize_t j
        self._columns = columns
        self._entry_starts, self._positions, self._values = entries
        self.is_rough = self.screens and columns.design.rounds
        self.x, self.gradient = np.zeros((2, columns.size * self.n_tasks))
        self._products = np.empty((at_once * self.n_tasks, columns.size))
        self._base = np.zeros(columns.size)
        self._is_centred = False
        for j in range(columns.size):
            if total_weight * (columns.centre[j] * columns.unit[j]) ** 2 > 1e4 * columns.norm[j]:
                self._base[j] = columns.centre[j]
                self._is_centred = True

    cdef end(self):
        """The design may be a mapping that is about to close."""
        self._columns = None

    cdef correlate(self, Py_ssize_t start, Py_ssize_t stop, known):
        """For the probes start:stop. A single residual's product with the columns of A may be `known`."""
        cdef Py_ssize_t lines = (stop - start) * self.n_tasks
        self._first = start
        self._count = stop - start
        if self.is_rough:
            self._needs_exact = np.zeros((self._count, self._columns.size), np.uint8)
        if known is not None and not self._is_centred:
            np.asarray(self._products)[0] = known
            return
        with nogil:
            self._columns.design.correlate(
                self._columns.places, self._base, self._residuals[start * self.n_tasks:stop * self.n_tasks],
                self._products[:lines], FEW_DIGITS if self.is_rough else EXACT, self._columns.runner,
            )

    cdef void take(self, Py_ssize_t probe, Columns columns, Blocks blocks) noexcept nogil:
        """Find its x and gradient, on the columns as its row weights standardise them."""
        cdef Py_ssize_t task, j, entry, column_step = blocks.column_step
        cdef double unit, total
        cdef const double* products
        cdef double* gradient
        clear(&self.x[0], self.x.shape[0])
        for task in range(self.n_tasks):
            total = self._residual_sums[probe * self.n_tasks + task]
            products = &self._products[(probe - self._first) * self.n_tasks + task, 0]
            gradient = &self.gradient[task * blocks.task_step]
            for j in range(columns.size):
                gradient[j * column_step] = columns.unit[j] * (
                    products[j] - total * (columns.centre[j] - self._base[j])
                )
            for entry in range(self._entry_starts[probe], self._entry_starts[probe + 1]):
                unit = columns.unit[self._positions[entry]]
                self.x[self._positions[entry] * column_step + task * blocks.task_step] = (
                    self._values[entry, task] / unit if unit > 0.0 else 0.0
                )

    cdef void screen(
        self, Py_ssize_t probe, Columns columns, Term term, const double[::1] scores, Weighing weighing
    ) noexcept nogil:
        """Flag what the probe in hand needs exactly: the support, and all that might leave zero.

        By Cauchy and Schwarz, rounding moves a gradient by at most the column's norm times the error's.
        """
        cdef Py_ssize_t block, first, last, j
        cdef double length, highest_score, size, error = sqrt(weighing.inverses) * self._errors[probe]
        for block in range(term.blocks.count):
            first = term.blocks.group_starts[block % term.blocks.n_groups]
            last = term.blocks.group_starts[block % term.blocks.n_groups + 1]
            length = term.blocks.norm[block]
            for j in range(first, last):
                length += weighing.weights * ((columns.centre[j] - self._base[j]) * columns.unit[j]) ** 2
            highest_score = scores[block] + error * sqrt(length) * term.reach[block]
            size = size_of(&self.x[0], term.blocks.starts[block], term.blocks.starts[block + 1])
            if size > 0.0 or not highest_score < 1.0:
                for j in range(first, last):
                    self._needs_exact[probe - self._first, j] = True

    cdef recheck(self):
        """Replace the flagged products by exact ones."""
        flagged = np.flatnonzero(np.any(self._needs_exact, axis=0))
        cdef const int64_t[::1] positions = flagged
        cdef const int64_t[::1] places = np.take(self._columns.places, flagged)
        cdef const double[::1] base = np.take(self._base, flagged)
        cdef Py_ssize_t line, j, first = self._first * self.n_tasks, lines = self._count * self.n_tasks
        cdef double[:, ::1] exact = np.empty((lines, len(flagged)))
        with nogil:
            self._columns.design.correlate(
                places, base, self._residuals[first:first + lines], exact, EXACT, self._columns.runner
            )
            for line in range(lines):
                for j in range(positions.shape[0]):
                    if self._needs_exact[line // self.n_tasks, positions[j]]:
                        self._products[line, positions[j]] = exact[line, j]
