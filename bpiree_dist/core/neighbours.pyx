"""A sparse preconditioner, for a support too large to factor: Vecchia's factor of the inverse.

It regresses each variable on the few earlier ones that are most like it, which takes out what linked columns
add to the condition number.
"""

from libc.math cimport NAN, fabs, sqrt

from bpiree_dist.core.triangle cimport entry_of, row_of

import numpy as np

cdef enum:
    COUNT = 8  # neighbours; more cost more than the steps they save
    ROW = COUNT + 1

cdef double UNLIKE = 0.1  # a lower cosine makes no neighbour
cdef double NEIGHBOUR_RIDGE = 3e-3  # duplicate columns would leave nothing to divide by


cdef class Neighbours:
    def __init__(self, Py_ssize_t capacity):
        self._capacity = capacity
        self._known = -1

    cdef int _allocate(self) except -1 with gil:
        self._members = np.empty((self._capacity, ROW), np.int64)
        self._weights = np.empty((self._capacity, ROW))
        self._shifts, self._reach = np.empty((2, self._capacity))
        self._known = 0
        return 0

    cdef void forget(self) noexcept nogil:
        self._known = min(self._known, 0)

    cdef int prepare(self, Triangle gram, const int64_t[::1] slots, const double* shifts) except -1 nogil:
        """For the Gram matrix of these variables plus their shifts. Only stale rows are made."""
        cdef Py_ssize_t i, own
        if self._known < 0:
            self._allocate()
        for own in range(self._known, gram.size):
            self._shifts[own] = NAN
        self._known = gram.size
        for own in range(gram.size):
            self._reach[own] = 0.0
        for i in range(slots.shape[0]):
            own = slots[i]
            self._reach[own] = 1.0 / sqrt(entry_of(gram, own, own) + max(shifts[own], 0.0) + 1e-300)
        for i in range(slots.shape[0]):
            own = slots[i]
            if self._is_stale(own, max(shifts[own], 0.0)):
                self._shifts[own] = max(shifts[own], 0.0)
                self._choose(gram, own)
                self._regress(gram, own)
        return 0

    cdef bint _is_stale(self, Py_ssize_t own, double shift) noexcept nogil:
        cdef Py_ssize_t k
        if not fabs(shift - self._shifts[own]) * self._reach[own] ** 2 < 0.1:
            return True
        for k in range(COUNT):
            if self._reach[self._members[own, k]] == 0.0:
                return True
        return False

    cdef void _choose(self, Triangle gram, Py_ssize_t own) noexcept nogil:
        """A place that stays empty holds the variable itself."""
        cdef const double* row = row_of(gram, own)
        cdef double likeness[COUNT]
        cdef double least = UNLIKE / self._reach[own]
        cdef Py_ssize_t other, k, weakest = 0
        for k in range(ROW):
            self._members[own, k] = own
        for k in range(COUNT):
            likeness[k] = least
        for other in range(own):
            if fabs(row[other]) * self._reach[other] > least:
                self._members[own, weakest] = other
                likeness[weakest] = fabs(row[other]) * self._reach[other]
                for k in range(COUNT):
                    if likeness[k] < likeness[weakest]:
                        weakest = k
                least = likeness[weakest]

    cdef void _regress(self, Triangle gram, Py_ssize_t own) noexcept nogil:
        """The last column of the inverse of the members' scaled Gram matrix, over its root."""
        cdef double factor[ROW][ROW]
        cdef double rest
        cdef Py_ssize_t a, b, k, first, second
        for a in range(ROW):
            first = self._members[own, a]
            for b in range(a + 1):
                second = self._members[own, b]
                if a == b:
                    rest = 1.0 + NEIGHBOUR_RIDGE
                elif second == own or (first == own and a < COUNT):
                    rest = 0.0
                else:
                    rest = entry_of(gram, first, second) * self._reach[first] * self._reach[second]
                for k in range(b):
                    rest -= factor[a][k] * factor[b][k]
                factor[a][b] = rest / factor[b][b] if b < a else sqrt(max(rest, NEIGHBOUR_RIDGE))
        for a in range(COUNT, -1, -1):
            rest = 1.0 if a == COUNT else 0.0
            for b in range(a + 1, ROW):
                rest -= factor[b][a] * self._weights[own, b]
            self._weights[own, a] = rest / factor[a][a]
        for a in range(ROW):
            self._weights[own, a] *= self._reach[self._members[own, a]]

    cdef void apply(
        self, const int64_t[::1] slots, const double* given, double* out, Py_ssize_t sides
    ) noexcept nogil:
        """Add the preconditioner times a vector to `out`."""
        cdef Py_ssize_t i, side, k, own
        cdef double total
        for i in range(slots.shape[0]):
            own = slots[i]
            for side in range(sides):
                total = 0.0
                for k in range(ROW):
                    total += self._weights[own, k] * given[self._members[own, k] * sides + side]
                for k in range(ROW):
                    out[self._members[own, k] * sides + side] += self._weights[own, k] * total
