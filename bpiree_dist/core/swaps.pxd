from libc.stdint cimport int64_t

from bpiree_dist.core.active_set cimport ActiveSet
from bpiree_dist.core.model_prices cimport ModelPrices
from bpiree_dist.core.moves cimport Moves
from bpiree_dist.core.prox_newton cimport ProxNewton
from bpiree_dist.core.scratch cimport Scratch
from bpiree_dist.core.term cimport Term, Tolerance


cdef class Swaps:
    cdef ProxNewton solver
    cdef ActiveSet active
    cdef Moves moves
    cdef double best_addition  # at the last `recruit`: the most that one more block gains, over its factor
    cdef double coherence  # of the support, when rivals were last recruited
    cdef Py_ssize_t variables_wanted  # in one Hessian, where the budget has held fewer

    cdef ModelPrices _prices
    cdef int64_t[::1] _heaps
    cdef Scratch _proposals
    cdef double[::1] _best_x

    cdef int recruit(self, Term term) except -1 nogil
    cdef int split(self, Term term, Tolerance tolerance) except -1 nogil
    cdef int swap(self, Term term, Tolerance tolerance) except -1 nogil
    cdef bint _has_room(self, double share) noexcept nogil
    cdef int _load(self, bint renews) except -1 nogil
    cdef int _list_candidates(self) except -1 nogil
    cdef int _swap_on_loss(self, Term term, Tolerance tolerance) except -1 nogil
