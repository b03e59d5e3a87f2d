from bpiree_dist.core.stage cimport StageSolver
from bpiree_dist.core.targets cimport Target


cdef struct Trial:
    double lam
    double miss


cdef class Homing:
    cdef StageSolver stage
    cdef Target target
    cdef double lam  # at which it has ended
    cdef double _least_lam, _least_loss
    cdef Py_ssize_t _largest_support
    cdef double[::1] _kept_x

    cdef void begin(self, Py_ssize_t fit, double least_loss) noexcept nogil
    cdef int is_due(self, double lam) except -1 nogil
    cdef int home_in(self, double lam, int effort, bint is_near) except -1 nogil
    cdef int _narrow(self, bint is_last, int effort) except -1 nogil
    cdef bint _is_at_bottom(self, double lam) noexcept nogil
    cdef bint _is_empty(self) noexcept nogil
