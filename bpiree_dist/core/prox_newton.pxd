from libc.stdint cimport int64_t

from bpiree_dist.core.active_set cimport ActiveSet
from bpiree_dist.core.anderson cimport Anderson
from bpiree_dist.core.blocks cimport Blocks
from bpiree_dist.core.datafit cimport Datafit
from bpiree_dist.core.term cimport Term, Tolerance


cdef struct Unrest:
    double move  # the largest of any block
    double excess  # the largest as a share of what its block is allowed, so that rest is at most 1
    double aim  # the least that is allowed to a block which is not at rest
    double rounding  # below this, a move may be rounding error
    bint is_blurred  # whether that error could cost a hundredth of F
    Py_ssize_t outside  # violators that are not active


cdef class ProxNewton:
    cdef Datafit datafit
    cdef Blocks blocks
    cdef readonly ActiveSet active
    cdef double objective
    cdef double scale  # the size of the responses, as a move
    cdef double[::1] scores

    cdef double _independence  # of the columns without a penalty
    cdef Anderson _anderson
    cdef Term _tangent
    cdef double[::1] _change, _origin
    cdef int64_t[::1] _violators
    cdef bint _proposes_jumps  # steps use the penalty itself, until one fails; then its tangent
    cdef bint _keeps_support  # a step has been taken, and it moved no block to or from zero
    cdef bint _is_gradient_current  # no part has moved since the gradient was taken

    cdef int evaluate(self, Term term) except -1 nogil
    cdef int descend(self, Term term, Tolerance tolerance) except -1 nogil
    cdef int refit(self, Term term, Tolerance tolerance, double ceiling) except -1 nogil
    cdef int measure(
        self, Term term, Tolerance tolerance, double curvature, int scope, bint briefly, Unrest* unrest
    ) except -1 nogil
    cdef bint has_exact_prox(self, Term term) noexcept nogil
    cdef double _allowed_free_move(self, Tolerance* tolerance, double slack) noexcept nogil
    cdef Py_ssize_t _list_violators(self, Term term, double curvature, int scope) noexcept nogil
    cdef int _iterate(self, Term term, Tolerance tolerance, bint whole, double ceiling) except -1 nogil
    cdef bint _may_hide_jump(self, Term term, Unrest* unrest) noexcept nogil
    cdef int _step(self, Term term, double accuracy, int moves) except -1 nogil
    cdef double _search_line(self, Term term, double length, int tries) except -1 nogil
    cdef void _note_support(self, Term term) noexcept nogil
    cdef double _first_length(self) noexcept nogil


cdef enum:
    # Where unrest is measured.
    ON_SUPPORT, ON_ACTIVE, EVERYWHERE
