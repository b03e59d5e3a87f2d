from libc.stdint cimport int64_t

from bpiree_dist.core.blocks cimport Blocks
from bpiree_dist.core.prices cimport Prices
from bpiree_dist.core.products cimport Products
from bpiree_dist.core.quadratic cimport Quadratic

cdef enum:
    SAMPLE = 6  # columns of the support by which its coherence is judged


cdef class ModelPrices(Prices):
    cdef Blocks layout
    cdef int64_t[::1] support  # its blocks' places in the model
    cdef Py_ssize_t n_listed
    cdef int64_t[::1] listed  # the candidates: places in the model, or blocks of the working set
    cdef int64_t[::1] listed_starts  # of their variables

    cdef int64_t[::1] _support_starts, _slots, _support_variables, _variables
    cdef double _own_squares[SAMPLE]
    cdef double _nearest[SAMPLE]  # the largest squared cosine so far

    cdef int take_support(self, Quadratic model) except -1 nogil
    cdef void list_candidate(self, Py_ssize_t number, Py_ssize_t block) noexcept nogil
    cdef int take_active(self, Quadratic model) except -1 nogil
    cdef int take_listed(
        self, Py_ssize_t first, Py_ssize_t stop, Products products, const double[::1] gradient
    ) except -1 nogil
    cdef double coherence(self) noexcept nogil
    cdef void _note_nearest(self) noexcept nogil
