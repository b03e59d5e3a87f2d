from libc.stdint cimport int64_t

from bpiree_dist.core.datafit cimport Datafit
from bpiree_dist.core.jumps cimport Jumps
from bpiree_dist.core.prox_newton cimport ProxNewton
from bpiree_dist.core.term cimport Term, Tolerance


cdef class Settling:
    cdef ProxNewton solver
    cdef Datafit datafit
    cdef double largest_move  # among the jumps that were last listed

    cdef Jumps jumps
    cdef double[:, ::1] _residual, _floor
    cdef double[::1] _totals
    cdef double[:, :, ::1] _sums
    cdef int64_t[::1] _keys

    cdef int settle(self, Term term, Tolerance tolerance) except -1 nogil
    cdef int look(self) except -1 nogil
    cdef Py_ssize_t list_jumps(self, Term term) except -1 nogil
    cdef int _take(self, Term term, Py_ssize_t block) except -1 nogil
