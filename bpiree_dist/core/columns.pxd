from libc.stdint cimport int64_t

from bpiree_dist.core.designs.design cimport Design
from bpiree_dist.core.runner cimport Runner


cdef class Columns:
    cdef readonly Py_ssize_t size, n_rows
    cdef Design design
    cdef Runner runner
    cdef const int64_t[::1] places
    cdef const double[::1] centre, unit, norm
    cdef int64_t[::1] everything  # 0, 1, 2...
    cdef bint is_scaled
    cdef int64_t[:, ::1] _places  # of the columns in hand: those on the left, and those on the right
    cdef double[:, ::1] _centre

    cdef void _choose(self, int side, const int64_t[::1] positions) noexcept nogil
    cdef void _scale(self, const int64_t[::1] positions, double[:, ::1] out) noexcept nogil
    cdef int correlate(
        self, const int64_t[::1] positions, const double[:, ::1] vectors, double[:, ::1] out
    ) except -1 nogil
    cdef int combine(
        self, const int64_t[::1] positions, double[:, ::1] coefficients, double[:, ::1] out
    ) except -1 nogil
    cdef int cross(
        self, const int64_t[::1] left, const int64_t[::1] right,
        const double[::1] weights, double[:, ::1] out,
        bint exact,
    ) except -1 nogil
    cdef int expand(self, const int64_t[::1] positions, double[:, ::1] out) except -1 nogil
    cdef Py_ssize_t nonzeros(
        self, Py_ssize_t position, int64_t[::1] rows, double[::1] values
    ) except -1 nogil
    cdef int power_sums(
        self, const int64_t[::1] positions, const double[:, ::1] vectors, double[:, :, ::1] out
    ) except -1 nogil
