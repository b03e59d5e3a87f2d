"""L, with LLᵀ the support's Gram matrix plus a shift on the diagonal, kept as variables come and go.

A variable's *slot* is its row here. The diagonal is held inverted, since a division would hold up a solve.
"""

cimport cython
from libc.math cimport sqrt

from bpiree_dist.core.triangle cimport entry_of, row_of
from bpiree_dist.core.tuning cimport RIDGE
from bpiree_dist.core.vectors cimport add_scaled, dot

import numpy as np

cdef extern from "triangle.h":
    void solve_forward(const double* factor, Py_ssize_t size, double* vector) noexcept nogil
    void solve_backward(const double* factor, Py_ssize_t size, double* vector) noexcept nogil


@cython.final
cdef class Cholesky:
    def __init__(self, Py_ssize_t capacity):
        self.factor = Triangle()
        self.shifts, self._cosines, self._sines, self._one_side = np.empty((4, capacity))

    cdef int append(self, Triangle gram, const int64_t* slots, double shift) except -1 nogil:
        """Take in the next of these variables."""
        cdef Py_ssize_t i, size = self.factor.size
        cdef double square = entry_of(gram, slots[size], slots[size]) + shift
        self.factor.resize(size + 1)
        cdef double* new = row_of(self.factor, size)
        for i in range(size):
            new[i] = entry_of(gram, slots[size], slots[i])
        solve_forward(row_of(self.factor, 0), size, new)
        cdef double rest = square - dot(new, new, size)
        new[size] = 1.0 / sqrt(max(rest, -rest) + RIDGE * square + 1e-300)
        self.shifts[size] = shift
        return 0

    cdef void delete(self, Py_ssize_t slot) noexcept nogil:
        """Close the gap, and rotate pairs of columns until the factor is triangular again."""
        cdef Py_ssize_t i, j
        cdef double upper, lower
        cdef double* old
        cdef double* new
        for j in range(slot, self.factor.size - 1):
            old = row_of(self.factor, j + 1)
            new = row_of(self.factor, j)
            for i in range(slot):
                new[i] = old[i]
            upper = old[slot]
            for i in range(slot, j):
                new[i] = self._cosines[i] * upper + self._sines[i] * old[i + 1]
                upper = self._cosines[i] * old[i + 1] - self._sines[i] * upper
            lower = 1.0 / old[j + 1]
            new[j] = 1.0 / sqrt(upper * upper + lower * lower)
            self._cosines[j] = upper * new[j]
            self._sines[j] = lower * new[j]
            self.shifts[j] = self.shifts[j + 1]
        self.factor.size -= 1

    cdef void solve(self, double* vector, Py_ssize_t sides) noexcept nogil:
        """vector = (LLᵀ)⁻¹ vector, which has so many sides for each variable.

        The inner loops run along the variables or along the sides, whichever are more.
        """
        cdef Py_ssize_t side, i, size = self.factor.size
        if sides == 1:
            self._solve_one(vector)
        elif sides > size:
            self._solve_side_by_side(vector, sides)
        else:
            for side in range(sides):
                for i in range(size):
                    self._one_side[i] = vector[i * sides + side]
                self._solve_one(&self._one_side[0])
                for i in range(size):
                    vector[i * sides + side] = self._one_side[i]

    cdef void _solve_one(self, double* vector) noexcept nogil:
        solve_forward(row_of(self.factor, 0), self.factor.size, vector)
        solve_backward(row_of(self.factor, 0), self.factor.size, vector)

    cdef void _solve_side_by_side(self, double* vector, Py_ssize_t sides) noexcept nogil:
        cdef Py_ssize_t side, i, j, size = self.factor.size
        cdef const double* row
        for i in range(size):
            row = row_of(self.factor, i)
            for j in range(i):
                add_scaled(vector + i * sides, -row[j], vector + j * sides, sides)
            for side in range(sides):
                vector[i * sides + side] *= row[i]
        for i in range(size - 1, -1, -1):
            row = row_of(self.factor, i)
            for side in range(sides):
                vector[i * sides + side] *= row[i]
            for j in range(i):
                add_scaled(vector + j * sides, -row[j], vector + i * sides, sides)
