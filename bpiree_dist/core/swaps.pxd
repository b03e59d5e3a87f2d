from libc.stdint cimport int64_t

from bpiree_dist.core.active_set cimport ActiveSet
from bpiree_dist.core.prices cimport Prices
from bpiree_dist.core.prox_newton cimport ProxNewton
from bpiree_dist.core.scratch cimport Scratch
from bpiree_dist.core.term cimport Term, Tolerance


cdef class Swaps:
    cdef ProxNewton solver
    cdef ActiveSet active
    cdef double coherence  # of the support, when rivals were last recruited

    cdef Prices _prices
    cdef int64_t[::1] _heap
    cdef Py_ssize_t _n_moves
    cdef Scratch _moves, _saved, _proposals
    cdef double _saved_level
    cdef double[::1] _best_x

    cdef int recruit(self, Term term) except -1 nogil
    cdef int swap(self, Term term, Tolerance tolerance) except -1 nogil
    cdef int _load(self) except -1 nogil
    cdef int _list_candidates(self) except -1 nogil
    cdef int _price_moves(self, Term term) except -1 nogil
    cdef Py_ssize_t _blind_tries(self) noexcept nogil
    cdef void _price_entry(
        self, Term term, Py_ssize_t leaving, Py_ssize_t candidate, double cost, double slack
    ) noexcept nogil
    cdef void _list_move(self, double gain, Py_ssize_t leaving, Py_ssize_t entering) noexcept nogil
    cdef int _make_next_move(self, Term term, Tolerance tolerance) except -1 nogil
    cdef int _fit_freely(self, Term term, Py_ssize_t block, Tolerance tolerance) except -1 nogil
    cdef int _save(self) except -1 nogil
    cdef void _restore(self) noexcept nogil
    cdef int _swap_on_model(self, Term term, Tolerance tolerance) except -1 nogil
    cdef int _swap_on_loss(self, Term term, Tolerance tolerance) except -1 nogil


cdef inline bint is_below(double trial, double objective, Tolerance tolerance) noexcept nogil:
    """By more than descents to this tolerance, or rounding, could account for."""
    return trial < objective - 0.1 * tolerance.move**2 - 1e-13 * abs(objective)
