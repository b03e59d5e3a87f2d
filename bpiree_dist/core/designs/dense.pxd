from libc.stdint cimport int64_t

from bpiree_dist.core.designs.arrays cimport Lines
from bpiree_dist.core.designs.design cimport Design


cdef class Dense(Design):
    cdef object _values  # keeps the memory alive
    cdef Lines _lines  # the columns, or the rows if `_is_row_major`
    cdef bint _is_row_major

    cdef Lines _rows(self, const int64_t[::1] columns, Py_ssize_t first, Py_ssize_t count) noexcept nogil


cdef bint is_run(const int64_t[::1] columns) noexcept nogil
