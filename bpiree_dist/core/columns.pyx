"""Some columns of A as the method sees them: standardised on the fly, and numbered by their positions."""

from bpiree_dist.core.designs.design cimport EXACT

import numpy as np


cdef class Columns:
    """Column j is (design[:, places[j]] − centre[j])·unit[j], and norm[j] is its weighted sum of squares.

    The products are those of `Design`. No list of positions is longer than `size`. It serves one thread.
    """

    def __init__(self, Design design, places, centre, unit, norm, Runner runner):
        cdef Py_ssize_t j
        self.design = design
        self.runner = runner
        self.size = len(places)
        self.n_rows = design.n_rows
        self.places = places
        self.centre = centre
        self.unit = unit
        self.norm = norm
        self.everything = np.arange(self.size, dtype=np.int64)
        self._places = np.empty((2, self.size), np.int64)
        self._centre = np.empty((2, self.size))
        for j in range(self.size):
            if not 0 <= self.places[j] < design.n_columns:
                raise IndexError(f"there is no column {self.places[j]} among {design.n_columns}")
            self.is_scaled |= self.unit[j] != 1.0

    cdef void _choose(self, int side, const int64_t[::1] positions) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(positions.shape[0]):
            self._places[side, j] = self.places[positions[j]]
            self._centre[side, j] = self.centre[positions[j]]

    cdef void _scale(self, const int64_t[::1] positions, double[:, ::1] out) noexcept nogil:
        cdef Py_ssize_t k, j
        if self.is_scaled:
            for k in range(out.shape[0]):
                for j in range(positions.shape[0]):
                    out[k, j] *= self.unit[positions[j]]

    cdef int correlate(
        self, const int64_t[::1] positions, const double[:, ::1] vectors, double[:, ::1] out
    ) except -1 nogil:
        cdef Py_ssize_t count = positions.shape[0]
        self._choose(0, positions)
        self.design.correlate(
            self._places[0, :count], self._centre[0, :count], vectors, out, EXACT, self.runner
        )
        self._scale(positions, out)
        return 0

    cdef int combine(
        self, const int64_t[::1] positions, double[:, ::1] coefficients, double[:, ::1] out
    ) except -1 nogil:
        """The coefficients are left in the units of A."""
        cdef Py_ssize_t count = positions.shape[0]
        self._choose(0, positions)
        self._scale(positions, coefficients)
        return self.design.combine(
            self._places[0, :count], self._centre[0, :count], coefficients, out, self.runner
        )

    cdef int cross(
        self, const int64_t[::1] left, const int64_t[::1] right, const double[::1] weights,
        double[:, ::1] out,
        bint exact,
    ) except -1 nogil:
        """Where the right columns end with the left ones, that square costs half as much."""
        cdef Py_ssize_t rows = left.shape[0], apart = right.shape[0] - left.shape[0]
        cdef Py_ssize_t i, j
        for i in range(rows):
            if apart < 0 or left[i] != right[apart + i]:
                apart = right.shape[0]
                break
        self._choose(0, left)
        self._choose(1, right)
        if rows and apart:
            self.design.cross(
                self._places[0, :rows], self._centre[0, :rows],
                self._places[1, :apart], self._centre[1, :apart],
                weights, out[:, :apart], exact, self.runner,
            )
        if apart < right.shape[0]:
            self.design.gram(
                self._places[0, :rows], self._centre[0, :rows], weights, out[:, apart:], exact, self.runner
            )
        if self.is_scaled:
            for i in range(rows):
                for j in range(right.shape[0]):
                    out[i, j] *= self.unit[left[i]] * self.unit[right[j]]
        return 0

    cdef int expand(self, const int64_t[::1] positions, double[:, ::1] out) except -1 nogil:
        cdef Py_ssize_t i, j, count = positions.shape[0]
        self._choose(0, positions)
        self.design.expand(self._places[0, :count], self._centre[0, :count], out)
        for j in range(count):
            for i in range(self.n_rows):
                out[j, i] *= self.unit[positions[j]]
        return 0

    cdef Py_ssize_t nonzeros(
        self, Py_ssize_t position, int64_t[::1] rows, double[::1] values
    ) except -1 nogil:
        """The rows are those in which A is not zero, and the values are standardised."""
        cdef Py_ssize_t k, count = self.design.nonzeros(self.places[position], rows, values)
        for k in range(count):
            values[k] = (values[k] - self.centre[position]) * self.unit[position]
        return count

    cdef int power_sums(
        self, const int64_t[::1] positions, const double[:, ::1] vectors, double[:, :, ::1] out
    ) except -1 nogil:
        cdef Py_ssize_t power, count = positions.shape[0]
        self._choose(0, positions)
        self.design.power_sums(self._places[0, :count], self._centre[0, :count], vectors, out, self.runner)
        for power in range(out.shape[0]):
            for _ in range(power + 1):
                self._scale(positions, out[power])
        return 0

    def predict(self, const int64_t[::1] positions, coefficients):
        """coefficients (m, positions) @ these columns, transposed."""
        out = np.empty((len(coefficients), self.n_rows))
        cdef double[:, ::1] given = np.array(coefficients, order="C")
        cdef double[:, ::1] lines = out
        with nogil:
            self.combine(positions, given, lines)
        return out

    def gram(self, const double[::1] weights, positions=None):
        """The Gram matrix of these columns, or of them all."""
        cdef const int64_t[::1] chosen = self.everything if positions is None else positions
        out = np.empty((len(chosen), len(chosen)))
        cdef double[:, ::1] products = out
        with nogil:
            self.cross(chosen, chosen, weights, products, True)
        return out
