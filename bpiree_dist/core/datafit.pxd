from libc.stdint cimport int64_t, uint8_t

from bpiree_dist.core.augmentation cimport Augmentation
from bpiree_dist.core.blocks cimport Blocks
from bpiree_dist.core.columns cimport Columns
from bpiree_dist.core.losses cimport Loss


cdef class Datafit:
    cdef Columns columns
    cdef Blocks blocks
    cdef Loss loss
    cdef Augmentation augmentation  # or None; it counts in the value and the gradient
    cdef const double[:, :, ::1] offsets

    # The present point. Whoever changes x calls `forget` or `accept`.
    cdef double[::1] x
    cdef double value
    cdef double[::1] gradient
    cdef double[:, ::1] z, residual, diagonal
    cdef int64_t[::1] support  # the blocks that are not zero, in their own order
    cdef Py_ssize_t n_support
    cdef bint is_evaluated  # whether the value, z, the residual, the diagonal and the support are those of x
    cdef bint has_drifted  # whether z was reached by steps, whose rounding adds up
    cdef bint has_gradient  # on all blocks

    # A step from it.
    cdef double[:, ::1] image  # its change of z
    cdef double trial_value
    cdef double[:, ::1] _trial_z, _trial_residual, _trial_diagonal

    cdef int64_t[::1] _positions
    cdef uint8_t[::1] _is_listed
    cdef double[:, ::1] _by_column

    cdef int begin(self, Py_ssize_t problem) except -1 nogil
    cdef void forget(self) noexcept nogil
    cdef void move_to(self, const double[::1] x) noexcept nogil
    cdef int evaluate(self) except -1 nogil
    cdef double loss_alone(self) except? -1 nogil
    cdef int find_z(self) except -1 nogil
    cdef int find_gradient(self) except -1 nogil
    cdef int find_gradient_on(self, const int64_t[::1] blocks) except -1 nogil
    cdef int aim(self, const int64_t[::1] blocks, const double[::1] change) except -1 nogil
    cdef int try_step(self, double length) except -1 nogil
    cdef void accept(self) noexcept nogil
    cdef int sharpen(self, double tolerance) except -1 nogil
    cdef double independence(self, const int64_t[::1] blocks, Py_ssize_t most) except -1
    cdef void _list_support(self) noexcept nogil
    cdef int _evaluate_columns(self) except -1 nogil
    cdef int _evaluate_loss(self) except -1 nogil
    cdef double _augmented(self) noexcept nogil
    cdef void _augment_gradient(self, const int64_t[::1] positions) noexcept nogil
    cdef Py_ssize_t _list_columns(self, const int64_t[::1] blocks) noexcept nogil
    cdef int _correlate(self, const int64_t[::1] positions) except -1 nogil
    cdef int _combine(
        self, const int64_t[::1] positions, const double[::1] x, double[:, ::1] out
    ) except -1 nogil


cdef inline bint is_used(Datafit datafit, Py_ssize_t column) noexcept nogil:
    """In any task."""
    cdef const double* x = &datafit.x[column * datafit.blocks.column_step]
    cdef Py_ssize_t task
    cdef bint is_nonzero = x[0] != 0.0
    for task in range(1, datafit.blocks.n_tasks):
        is_nonzero |= x[task * datafit.blocks.task_step] != 0.0
    return is_nonzero
