from libc.stdint cimport int64_t, uint8_t

from bpiree_dist.core.blocks cimport Blocks
from bpiree_dist.core.datafit cimport Datafit
from bpiree_dist.core.descent cimport Descent
from bpiree_dist.core.products cimport Products
from bpiree_dist.core.scratch cimport Scratch
from bpiree_dist.core.term cimport Term


cdef class ActiveSet:
    cdef Datafit datafit
    cdef Blocks blocks
    cdef Products products
    cdef Py_ssize_t count, size  # of its blocks, and of their coordinates
    cdef int64_t[::1] members
    cdef uint8_t[::1] is_active
    cdef Py_ssize_t n_parts
    cdef readonly Descent part  # the selected one
    cdef Py_ssize_t room  # bytes
    cdef Py_ssize_t largest  # variables in one Gram matrix
    cdef Py_ssize_t hessian_age  # steps since the loss's curvature was taken
    cdef list stepped

    cdef Descent _whole
    cdef list _parts
    cdef Scratch _panel
    cdef Py_ssize_t _placed  # members that some part holds
    cdef Py_ssize_t _appended  # members that came since the parts were cut
    cdef Py_ssize_t _largest_factor
    cdef bint _has_weights, _is_renewal_due
    cdef double _damping
    cdef double _last_share_left  # what the last `prepare` was told; 0 if blocks came in then
    cdef int64_t[::1] _listed  # the blocks from which some are chosen
    cdef int64_t[::1] _keys, _spare_keys  # room to rank them

    cdef void clear(self) noexcept nogil
    cdef void activate(self, Py_ssize_t block) noexcept nogil
    cdef int begin(self, Term term) except -1 nogil
    cdef bint is_exact(self) noexcept nogil
    cdef Py_ssize_t admit(self, Term term, const double[::1] scores) except -1 nogil
    cdef int drop_idle(self, const double[::1] scores) except -1 nogil
    cdef int prepare(self, double share_left) except -1 nogil
    cdef int renew(self) except -1 nogil
    cdef int select(self, Py_ssize_t part) except -1 nogil
    cdef void note_step(self, double length) noexcept nogil
    cdef bint damp(self) noexcept nogil
    cdef bint _is_mostly_idle(self) noexcept nogil
    cdef Py_ssize_t _list_waiting(self, const double* scores) noexcept nogil
    cdef Py_ssize_t _choose(
        self, const double* scores, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t wanted
    ) noexcept nogil
    cdef double _renewal_cost(self) noexcept nogil
    cdef void _weigh_renewal(self, double share_left) noexcept nogil
    cdef int _prune(self, const double* scores, Py_ssize_t listed) except -1 nogil
    cdef int _take_weights(self) except -1 nogil
    cdef int _place_in_parts(self) except -1 with gil
    cdef Descent _new_part(self, Py_ssize_t capacity, bint is_oversize)
