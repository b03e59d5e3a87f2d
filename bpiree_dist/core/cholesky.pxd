cimport cython
from libc.stdint cimport int64_t

from bpiree_dist.core.scratch cimport Scratch
from bpiree_dist.core.triangle cimport Triangle


@cython.final
cdef class Cholesky:
    cdef Triangle factor
    cdef double[::1] shifts
    cdef double[::1] _cosines, _sines
    cdef double[::1] _one_side

    cdef int append(self, Triangle gram, const int64_t* slots, double shift) except -1 nogil
    cdef void delete(self, Py_ssize_t slot) noexcept nogil
    cdef void solve(self, double* vector, Py_ssize_t sides) noexcept nogil
    cdef void _solve_one(self, double* vector) noexcept nogil
    cdef void _solve_side_by_side(self, double* vector, Py_ssize_t sides) noexcept nogil


@cython.final
cdef class FreeFactors:
    cdef Py_ssize_t _rank, _sides
    cdef const double* _is_free
    cdef Scratch _factors  # a line for each side
    cdef int64_t[::1] _variables
    cdef double[::1] _one_side

    cdef int make(
        self, Triangle gram, const int64_t[::1] slots, const double* shifts, const double* is_free,
        Py_ssize_t sides, double allowance,
    ) except -1 nogil
    cdef void solve(self, double* vector) noexcept nogil
