from libc.stdint cimport int64_t, uint8_t

from bpiree_dist.core.blocks cimport Blocks


cdef class Mask:
    cdef Blocks blocks
    cdef const int64_t[::1] starts, positions
    cdef bint lists_allowed
    cdef Py_ssize_t n_features

    cdef Py_ssize_t _fit  # whose mask the blocks have
    cdef uint8_t[::1] _is_allowed  # by coordinate
    cdef double[::1] _norm, _lower, _upper  # the blocks read theirs from here
    cdef const double[::1] _own_norm, _own_lower, _own_upper

    cdef bint apply(self, Py_ssize_t fit) noexcept nogil
