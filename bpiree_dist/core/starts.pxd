from libc.stdint cimport uint64_t

from bpiree_dist.core.blocks cimport Blocks
from bpiree_dist.core.datafit cimport Datafit
from bpiree_dist.core.prox_newton cimport ProxNewton
from bpiree_dist.core.scratch cimport Scratch
from bpiree_dist.core.term cimport Term, Tolerance


cdef class Starts:
    cdef ProxNewton solver
    cdef Datafit datafit
    cdef Blocks blocks
    cdef uint64_t random_state

    cdef Term _lasso
    cdef double[::1] _sizes
    cdef Scratch _lines, _scaled, _kernel, _duals

    cdef int lasso(self, Term term, double share, double tolerance) except -1 nogil
    cdef int reweight(self, Term term, double smoothing, double tolerance) except -1 nogil
    cdef int reweight_until_settled(self, Term term, double tolerance) except -1 nogil
    cdef int smooth(self, Term term) except -1 nogil
    cdef int shake(self, Term term, Tolerance tolerance) except -1 nogil
    cdef int _solve_lasso(self, double tolerance) except -1 nogil
    cdef int _solve_ridge(self, Term term, double eps) except -1 nogil
    cdef double _size(self, Py_ssize_t block) noexcept nogil
    cdef void _drop(self, Py_ssize_t block) noexcept nogil
    cdef double _curvature(self, Py_ssize_t block) noexcept nogil
    cdef double _threshold(self, Term term, Py_ssize_t block) noexcept nogil
    cdef double _entering_size(self, Term term, Py_ssize_t block) noexcept nogil
    cdef double _draw(self) noexcept nogil


cdef double smoothing_bytes(double n_rows, double n_columns) noexcept nogil
