from libc.stdint cimport int64_t

from bpiree_dist.core.descent cimport Descent
from bpiree_dist.core.lookalikes cimport Bundles, Lookalikes
from bpiree_dist.core.moves cimport Moves
from bpiree_dist.core.prox_newton cimport ProxNewton
from bpiree_dist.core.term cimport Term, Tolerance


cdef class Neighbourhoods:
    cdef ProxNewton solver
    cdef Moves moves
    cdef Bundles _bundles
    cdef Lookalikes _lookalikes
    cdef Descent _part
    cdef double[::1] _trial_x

    cdef int swap(self, Term term, Tolerance tolerance) except -1 nogil
    cdef int _find_lookalikes(self) except -1 with gil
    cdef int _swap_in(
        self, Term term, Tolerance tolerance, Py_ssize_t first_bundle, Py_ssize_t stop_bundle
    ) except -1 nogil
    cdef void _add(self, Py_ssize_t block, double share) noexcept nogil
    cdef Py_ssize_t _group_at(self, Py_ssize_t position) noexcept nogil
    cdef Py_ssize_t _likeliest_block(self, Py_ssize_t group) noexcept nogil
