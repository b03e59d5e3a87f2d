"""L, with LLᵀ the support's Gram matrix plus a shift on the diagonal, kept as variables come and go.

A variable's *slot* is its row here. The diagonal is held inverted, since a division would hold up a solve.
"""

cimport cython
from libc.math cimport fabs, sqrt

from bpiree_dist.core.triangle cimport entry_of, row_of
from bpiree_dist.core.tuning cimport RIDGE
from bpiree_dist.core.vectors cimport add_scaled, dot

import numpy as np

cdef extern from "triangle.h":
    void solve_forward(const double* factor, Py_ssize_t size, double* vector) noexcept nogil
    void solve_backward(const double* factor, Py_ssize_t size, double* vector) noexcept nogil


cdef inline void add_row(
    double* factor, Py_ssize_t size, Triangle gram, const int64_t* variables, double shift
) noexcept nogil:
    """Extend a factor of the first `size` variables by the next."""
    cdef Py_ssize_t i
    cdef double* new = factor + size * (size + 1) // 2
    cdef double square = entry_of(gram, variables[size], variables[size]) + shift
    for i in range(size):
        new[i] = entry_of(gram, variables[size], variables[i])
    solve_forward(factor, size, new)
    new[size] = 1.0 / sqrt(fabs(square - dot(new, new, size)) + RIDGE * square + 1e-300)


@cython.final
cdef class Cholesky:
    def __init__(self, Py_ssize_t capacity):
        self.factor = Triangle()
        self.shifts, self._cosines, self._sines, self._one_side = np.empty((4, capacity))

    cdef int append(self, Triangle gram, const int64_t* slots, double shift) except -1 nogil:
        """Take in the next of these variables."""
        cdef Py_ssize_t size = self.factor.size
        self.factor.resize(size + 1)
        add_row(row_of(self.factor, 0), size, gram, slots, shift)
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


@cython.final
cdef class FreeFactors:
    """Where bounds hold other entries in each side: a factor for each, on the entries that are free.

    Among collinear columns the whole support's factor says little of a part of it. Together they take no
    more room than one factor of `capacity` variables.
    """

    def __init__(self, Py_ssize_t capacity):
        self._factors = Scratch()
        self._variables = np.empty(capacity + 1, np.int64)
        self._one_side = np.empty(capacity)

    cdef int make(
        self, Triangle gram, const int64_t[::1] slots, const double* shifts, const double* is_free,
        Py_ssize_t sides, double allowance,
    ) except -1 nogil:
        """Returns whether they fit the room, and this allowance of multiplications."""
        cdef Py_ssize_t side, slot, size, largest = 0, capacity = self._one_side.shape[0]
        cdef double cost = 0.0
        self._rank = slots.shape[0]
        self._sides = sides
        self._is_free = is_free
        for side in range(sides):
            size = 0
            for slot in range(self._rank):
                size += is_free[slot * sides + side] != 0.0
            cost += <double>size * size * size / 6
            largest = max(largest, size)
        if cost > allowance or sides * largest * largest > capacity * capacity:
            return False
        self._factors.fit(sides, largest * (largest + 1) // 2 + 1)
        for side in range(sides):
            size = 0
            for slot in range(self._rank):
                if is_free[slot * sides + side]:
                    self._variables[size] = slots[slot]
                    add_row(
                        &self._factors.table[side, 0], size, gram, &self._variables[0],
                        max(shifts[slots[slot]], 0.0),
                    )
                    size += 1
        return True

    cdef void solve(self, double* vector) noexcept nogil:
        """As `Cholesky.solve`, for a vector that is zero where it is held."""
        cdef Py_ssize_t side, slot, i, size
        cdef double* own = &self._one_side[0]
        for side in range(self._sides):
            size = 0
            for slot in range(self._rank):
                i = slot * self._sides + side
                self._variables[size] = i
                size += self._is_free[i] != 0.0
            for i in range(size):
                own[i] = vector[self._variables[i]]
            solve_forward(&self._factors.table[side, 0], size, own)
            solve_backward(&self._factors.table[side, 0], size, own)
            for i in range(size):
                vector[self._variables[i]] = own[i]
