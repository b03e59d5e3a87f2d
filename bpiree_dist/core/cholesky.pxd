cimport cython
from libc.stdint cimport int64_t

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
