from libc.stdint cimport int64_t

from bpiree_dist.core.blocks cimport Blocks


cdef class Augmentation:
    cdef Blocks blocks
    cdef Py_ssize_t n_features
    cdef double ridge
    cdef bint has_sum
    cdef const double[::1] row
    cdef double total
    cdef double stiffness, first_stiffness
    cdef double[::1] _added  # the blocks read theirs from here
    cdef double _magnitude  # of the terms of the sums
    # By task. `value` finds the last two.
    cdef double[::1] multipliers
    cdef double[::1] misses  # the sum less its total
    cdef double[::1] tilts  # the slope in the sum

    cdef void begin(self) noexcept nogil
    cdef void set_stiffness(self, double stiffness) noexcept nogil
    cdef double value(self, const double[::1] x, const int64_t[::1] positions) noexcept nogil
    cdef double miss(self) noexcept nogil
    cdef void add_gradient(
        self, const double[::1] x, const int64_t[::1] positions, double[::1] gradient
    ) noexcept nogil
    cdef void add_products(self, Py_ssize_t left, const int64_t[::1] right, double* out) noexcept nogil
