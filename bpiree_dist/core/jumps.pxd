from bpiree_dist.core.blocks cimport Blocks
from bpiree_dist.core.losses cimport Loss
from bpiree_dist.core.profile cimport Profile, Sample
from bpiree_dist.core.term cimport Term


cdef struct Standing:
    # A point, on the columns in hand.
    const double* x
    const double* gradient
    double value  # f
    double magnitude  # of f's terms
    double excess  # of f over its floor, or an estimate of that
    double curvature  # the loss's, by which moves are measured
    const double* sums  # the columns' `power_sums` under the loss's curvature floor: (3, tasks, columns)
    Py_ssize_t power_step, task_step  # between those
    const double* totals  # the sum of that floor in each task


cdef class Jumps:
    cdef Blocks blocks
    cdef Profile profile
    cdef Standing at
    cdef const double[::1] gradient
    # The last jump that was found: the block's size and coordinates, and the shifts of its tasks' intercepts.
    cdef double size
    cdef double[::1] values, shifts

    cdef double _best
    cdef Py_ssize_t _block

    cdef void look_at(
        self, const double[::1] x, const double[::1] gradient,
        const double[:, :, ::1] sums, Py_ssize_t first_line,
    ) noexcept nogil
    cdef bint may_jump(self, Term term, Py_ssize_t block) noexcept nogil
    cdef double find(self, Term term, Py_ssize_t block, const double[:, ::1] z) except -1 nogil
    cdef double move(self) noexcept nogil
    cdef double _least_curvature(self, Py_ssize_t block, double size, double pull) noexcept nogil
    cdef double _charge(self, Term term, double size) noexcept nogil
    cdef double _rise(self, Term term, Sample* sample) noexcept nogil
    cdef double _safe_size(self, Term term, Sample* sample) noexcept nogil
    cdef int _try(self, Term term, double size, double negligible, Sample* sample) except -1 nogil
    cdef int _polish(self, Term term, Sample low, Sample high, double negligible) except -1 nogil


cdef int stand(
    Loss loss, const double[:, ::1] z, double[:, ::1] residual, double[:, ::1] floor, double[::1] totals,
    Standing* at,
) except -1 nogil
