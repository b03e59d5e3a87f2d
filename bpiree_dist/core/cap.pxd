from libc.stdint cimport int64_t

from bpiree_dist.core.blocks cimport Blocks
from bpiree_dist.core.datafit cimport Datafit
from bpiree_dist.core.prox_newton cimport ProxNewton
from bpiree_dist.core.term cimport Term, Tolerance


cdef class Cap:
    cdef ProxNewton solver
    cdef Datafit datafit
    cdef Blocks blocks
    cdef Py_ssize_t most  # penalised blocks in each task
    cdef int64_t[::1] _counts  # by task, or one for all where blocks span the tasks
    cdef int64_t[::1] _weakest
    cdef double[::1] _origin

    cdef Py_ssize_t largest_count(self) except -1 nogil
    cdef int is_exceeded(self) except -1 nogil
    cdef int descend(self, Term term, Tolerance tolerance) except -1 nogil
    cdef int _admit_one(self, Term term) except -1 nogil
    cdef int trim(self, Term term, Tolerance tolerance) except -1 nogil
    cdef void _drop_weakest(self, Term term, Py_ssize_t task, Py_ssize_t count) noexcept nogil
