from libc.stdint cimport int64_t

from bpiree_dist.core.cap cimport Cap
from bpiree_dist.core.datafit cimport Datafit
from bpiree_dist.core.neighbourhoods cimport Neighbourhoods
from bpiree_dist.core.prox_newton cimport ProxNewton
from bpiree_dist.core.starts cimport Starts
from bpiree_dist.core.swaps cimport Swaps
from bpiree_dist.core.term cimport Term, Tolerance


cpdef enum Effort:
    # How hard a stage looks for a lower minimum.
    PLAIN, SWAPS, STARTS, DETOURS, THOROUGH


cdef class Search:
    cdef ProxNewton solver
    cdef Datafit datafit
    cdef Swaps swaps
    cdef Starts starts
    cdef Cap cap  # or None
    cdef Neighbourhoods _neighbourhoods  # made when it is first needed
    cdef Py_ssize_t seed
    cdef readonly bint is_hard  # whether some support was coherent or crowded
    cdef bint _was_in_vain  # the last one, under a loss that makes swaps dear
    cdef Py_ssize_t _last_count  # of the blocks at the last search by neighbourhoods
    cdef int _last_effort  # the most that has been spent on the support of `_best_x`
    cdef double _last_lam  # at which that was
    cdef double _next_lam  # at which a block could join that support; infinite until it has been priced
    cdef double _smoothing_room  # bytes that it wanted and did not have

    cdef double[::1] _best_x, _lasso_x
    cdef int64_t[::1] _detour_blocks
    cdef double _best, _coherence, _all_blocks
    cdef double _detour_cost  # in multiplications, beside those of its swaps
    cdef Py_ssize_t _rows, _first_share
    cdef Tolerance _tolerance

    cdef void begin(self) noexcept nogil
    cdef int seek(self, Term term, Tolerance tolerance, int effort) except -1 nogil
    cdef int _search_whole(self, Term term, int effort, Py_ssize_t count) except -1 nogil
    cdef int _search_by_neighbourhoods(self, Term term) except -1 nogil
    cdef int _try_one_lasso(self, Term term) except -1 nogil
    cdef int _try_more_starts(self, Term term) except -1 nogil
    cdef int _try_smoothing(self, Term term) except -1 nogil
    cdef int _improve(self, Term term, bint has_rivals) except -1 nogil
    cdef int _is_in_vain(self, Term term, int effort) except -1 nogil
    cdef bint _has_support_of(self, const double[::1] x) noexcept nogil
    cdef int _try_splits(self, Term term) except -1 nogil
    cdef int _take_detours(self, Term term) except -1 nogil
    cdef Py_ssize_t _list_detours(self, Term term) except -1 nogil
    cdef int _detour(self, Term term, Py_ssize_t block) except -1 nogil
    cdef int _descend(self, Term term) except -1 nogil
    cdef int _enter(self, Term term) except -1 nogil
    cdef void _keep_if_lower(self) noexcept nogil
    cdef Py_ssize_t _count(self, Term term) noexcept nogil
