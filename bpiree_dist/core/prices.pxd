from libc.stdint cimport int64_t

from bpiree_dist.core.blocks cimport Blocks
from bpiree_dist.core.products cimport Products
from bpiree_dist.core.quadratic cimport Quadratic
from bpiree_dist.core.scratch cimport Scratch


cdef class Prices:
    cdef Blocks layout
    cdef Py_ssize_t sides

    # The support: its blocks' places in the model, and their variables there and in the working set.
    cdef Py_ssize_t count, rank
    cdef int64_t[::1] support, support_starts, slots, support_variables
    cdef Scratch _root  # the inverse of the Cholesky factor of their Hessian

    # The candidates: their numbers, and their variables.
    cdef Py_ssize_t n_candidates, size
    cdef int64_t[::1] candidates, starts, variables
    cdef Scratch _products, _follows, _lines, _gradient, _dropped

    cdef int take_support(self, Quadratic model) except -1 nogil
    cdef void add_candidate(self, Py_ssize_t number, Py_ssize_t block) noexcept nogil
    cdef int take_active(self, Quadratic model) except -1 nogil
    cdef int take_candidates(self, Products products, const double[::1] gradient) except -1 nogil
    cdef double coherence(self, Quadratic model) noexcept nogil
    cdef double rank_for(
        self, Quadratic model, Py_ssize_t leaving, int64_t* heap, Py_ssize_t size
    ) noexcept nogil
    cdef double entering_values(self, Py_ssize_t candidate, double* values) noexcept nogil
    cdef int _make_room(self) except -1 nogil
    cdef void _project(self) noexcept nogil
