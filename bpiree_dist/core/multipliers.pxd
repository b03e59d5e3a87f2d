from bpiree_dist.core.augmentation cimport Augmentation
from bpiree_dist.core.prox_newton cimport ProxNewton
from bpiree_dist.core.term cimport Term, Tolerance


cdef class Multipliers:
    cdef ProxNewton solver
    cdef Augmentation fixed_sum

    cdef int descend(self, Term term, Tolerance tolerance) except -1 nogil
    cdef bint drop_traces(self, double least_move) noexcept nogil
    cdef void _move(self) noexcept nogil
