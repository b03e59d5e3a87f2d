from bpiree_dist.core.blocks cimport Blocks
from bpiree_dist.core.losses cimport Loss
from bpiree_dist.core.profile cimport Profile, Sample
from bpiree_dist.core.restriction cimport Restriction, Standing
from bpiree_dist.core.screening cimport Screening
from bpiree_dist.core.term cimport Term


cdef class Jumps:
    cdef Blocks blocks
    cdef Loss loss
    cdef Restriction f
    cdef Profile profile
    cdef Screening screening
    cdef Standing at
    cdef bint takes_first  # whether any jump will do, and the best need not be sought
    cdef const double[::1] gradient
    # The last jump that was found: the block's size, its values by task and column, and its tasks' shifts.
    cdef double size
    cdef double[:, ::1] values
    cdef double[::1] shifts

    cdef bint _has_begun  # whether `f` has turned to the point
    cdef bint _has_moved  # whether a jump was taken, so that the gradient is out of date
    # Of the search in hand: the block, F at the point, the least F so far, and the least gain that counts.
    cdef Py_ssize_t _block
    cdef double _before, _best, _least
    cdef Py_ssize_t _samples

    cdef void look_at(
        self, const double[::1] x, const double[::1] gradient,
        const double[:, :, ::1] sums, Py_ssize_t first_line,
    ) noexcept nogil
    cdef bint may_jump(self, Term term, Py_ssize_t block) noexcept nogil
    cdef double find(self, Term term, Py_ssize_t block) except -1 nogil
    cdef double move(self) noexcept nogil
    cdef int accept(self) except -1 nogil
    cdef double _search(self, Term term, bint may_relax) except -1 nogil
    cdef double _hold_other_rows(self, Term term) except? -1 nogil
    cdef int _walk(self, Term term, int side) except -1 nogil
    cdef double _ridge(self, double size) noexcept nogil
    cdef double _charge(self, Term term, double size) noexcept nogil
    cdef double _rise(self, Term term, Sample* sample) noexcept nogil
    cdef double _safe_size(self, Term term, Sample* sample) noexcept nogil
    cdef int _try(self, Term term, double size, double negligible, Sample* sample) except -1 nogil
    cdef int _look_between(self, Term term, Sample low, Sample high, double known) except -1 nogil
    cdef int _polish(self, Term term, Sample low, Sample high) except -1 nogil


cdef int stand(
    Loss loss, const double[:, ::1] z, double[:, ::1] residual, double[:, ::1] floor, double[::1] totals,
    Standing* at,
) except -1 nogil
