from libc.stdint cimport int64_t

from bpiree_dist.core.triangle cimport Triangle


cdef class Cholesky:
    cdef Triangle factor
    cdef double[::1] shifts
    cdef double[::1] _cosines, _sines

    cdef int append(self, Triangle gram, const int64_t[::1] slots, double shift) except -1 nogil
    cdef void delete(self, Py_ssize_t slot) noexcept nogil
    cdef void solve(self, double* vector, Py_ssize_t sides) noexcept nogil
