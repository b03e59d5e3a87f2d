from libc.stdint cimport int64_t

from bpiree_dist.core.blocks cimport Blocks
from bpiree_dist.core.columns cimport Columns
from bpiree_dist.core.rivals cimport Rivals, View
from bpiree_dist.core.scratch cimport Scratch


cdef class Bundles:
    cdef readonly Py_ssize_t count, each  # how many there are, and the columns in one
    cdef Py_ssize_t size  # of the support's penalised columns
    cdef int64_t[::1] positions  # of those
    cdef Scratch vectors  # by bundle: its weighted sum, and then its NOISE and its WEAKEST strength
    cdef double[:, ::1] _lines

    cdef void list_support(self, Columns columns, Blocks blocks, const double* x) noexcept nogil
    cdef int add_up(
        self, Columns columns, const double[::1] weights, Py_ssize_t largest, Py_ssize_t most
    ) except -1 nogil


cdef class Lookalikes(Rivals):
    cdef const double[:, ::1] bundles
    cdef Py_ssize_t count  # of the groups that resembled some bundle, whatever their scores
    cdef Scratch _products

    cdef void _offer(
        self, Columns columns, Blocks blocks, View view, Py_ssize_t group, Py_ssize_t origin
    ) noexcept nogil
