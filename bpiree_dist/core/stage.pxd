from bpiree_dist.core.cap cimport Cap
from bpiree_dist.core.multipliers cimport Multipliers
from bpiree_dist.core.prox_newton cimport ProxNewton
from bpiree_dist.core.search cimport Search
from bpiree_dist.core.settling cimport Settling
from bpiree_dist.core.term cimport Term, Tolerance


cdef class StageSolver:
    cdef ProxNewton solver
    cdef Term term
    cdef Search search  # these four may be None
    cdef Settling settling
    cdef Cap cap
    cdef Multipliers multipliers
    cdef double tol
    cdef bint is_convex
    cdef double lam_share  # the present fit's λ, over that of a stage
    cdef double _accuracy, _typical_norm, _typical_factor
    cdef Py_ssize_t _largest_searched

    cdef void go_to(self, double lam) noexcept nogil
    cdef int reach(self, double lam, bint wanted, int effort) except -1 nogil
    cdef Py_ssize_t support_size(self) noexcept nogil
    cdef int _descend(self, Tolerance tolerance) except -1 nogil
    cdef int _descend_fully(self, Tolerance tolerance) except -1 nogil
    cdef int _take_jumps(self, Tolerance tolerance) except -1 nogil
    cdef void _find_typical_block(self) noexcept nogil
    cdef double _typical_move(self) noexcept nogil
