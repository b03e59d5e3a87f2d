from libc.stdint cimport int64_t

from bpiree_dist.core.triangle cimport Triangle


cdef class Neighbours:
    cdef Py_ssize_t _capacity, _known
    cdef int64_t[:, ::1] _members  # by variable: its neighbours, and then itself
    cdef double[:, ::1] _weights  # its row of the factor
    cdef double[::1] _shifts  # for which that row was made; NaN if there is none
    cdef double[::1] _reach  # 1/√diagonal on the support, and 0 elsewhere

    cdef void forget(self) noexcept nogil
    cdef int prepare(self, Triangle gram, const int64_t[::1] slots, const double* shifts) except -1 nogil
    cdef void apply(
        self, const int64_t[::1] slots, const double* given, double* out, Py_ssize_t sides
    ) noexcept nogil
    cdef int _allocate(self) except -1 with gil
    cdef bint _is_stale(self, Py_ssize_t own, double shift) noexcept nogil
    cdef void _choose(self, Triangle gram, Py_ssize_t own) noexcept nogil
    cdef void _regress(self, Triangle gram, Py_ssize_t own) noexcept nogil
