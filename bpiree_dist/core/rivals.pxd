from libc.stdint cimport int64_t

from bpiree_dist.core.blocks cimport Blocks
from bpiree_dist.core.columns cimport Columns


cdef struct View:
    # A point, on the columns in hand.
    const double* x
    const double* gradient
    double curvature  # the loss's mean
    Py_ssize_t first_group  # the number that the keys give to the first of them
    double room  # bytes


cdef class Rivals:
    cdef int64_t[:, ::1] keys  # a heap a row

    cdef int rank(self, Columns columns, Blocks blocks, View view) except -1 nogil
