from bpiree_dist.core.jumps cimport Jumps
from bpiree_dist.core.term cimport Term


cdef class Leader:
    cdef readonly double bound_lam, pull, step, true_lam

    cdef void clear(self) noexcept nogil
    cdef Py_ssize_t raise_by_bound(
        self, Term term, const double[::1] gradient, double curvature, double[::1] scores
    ) except -2 nogil
    cdef int raise_on_loss(self, Term term, Jumps jumps, double[::1] scores) except -1 nogil
    cdef bint _raise_to(
        self, Term term, const double[::1] gradient, double curvature, Py_ssize_t block
    ) noexcept nogil
    cdef double _entry_within_bounds(
        self, Term term, const double* gradient, double curvature, Py_ssize_t block, double unbounded
    ) noexcept nogil
    cdef int _raise_past(self, Term term, Jumps jumps, Py_ssize_t block) except -1 nogil
