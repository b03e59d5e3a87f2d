from libc.stdint cimport int64_t

from bpiree_dist.core.descent cimport Descent
from bpiree_dist.core.model_prices cimport ModelPrices
from bpiree_dist.core.quadratic cimport Quadratic
from bpiree_dist.core.runner cimport Runner
from bpiree_dist.core.scratch cimport Scratch
from bpiree_dist.core.term cimport Term, Tolerance


cdef class Moves:
    cdef ModelPrices prices
    cdef Runner _runner
    cdef Descent _part
    cdef Quadratic _model
    cdef Py_ssize_t _count
    cdef Scratch _moves, _saved
    cdef double _saved_level

    cdef int improve(self, Descent part, Term term, Tolerance tolerance, double objective) except -1 nogil
    cdef int split(self, Descent part, Term term, Tolerance tolerance, double objective) except -1 nogil
    cdef int _keep_if_lower(
        self, Term term, Tolerance tolerance, double rest, double* objective
    ) except -1 nogil
    cdef int _enter_in_part(self, Py_ssize_t candidate) except -1 nogil
    cdef int price(self, Descent part, Term term) except -1 nogil
    cdef int make_next(self, Term term, Tolerance tolerance) except -1 nogil
    cdef void undo(self) noexcept nogil
    cdef int _save(self) except -1 nogil
    cdef Py_ssize_t _blind_tries(self) noexcept nogil
    cdef void _price_entry(
        self, Term term, Py_ssize_t leaving, Py_ssize_t candidate, double cost, double slack
    ) noexcept nogil
    cdef Py_ssize_t _task_at(self, Py_ssize_t place) noexcept nogil
    cdef void _list(self, double gain, Py_ssize_t leaving, Py_ssize_t entering) noexcept nogil
    cdef int _fit_freely(self, Term term, Py_ssize_t block, Tolerance tolerance) except -1 nogil


cdef inline bint is_below(double trial, double objective, Tolerance tolerance) noexcept nogil:
    """By more than descents to this tolerance, or rounding, could account for."""
    return trial < objective - 0.1 * tolerance.move**2 - 1e-13 * abs(objective)
