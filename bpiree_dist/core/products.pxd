from libc.stdint cimport int64_t, uint8_t

from bpiree_dist.core.augmentation cimport Augmentation
from bpiree_dist.core.blocks cimport Blocks
from bpiree_dist.core.columns cimport Columns
from bpiree_dist.core.datafit cimport Datafit
from bpiree_dist.core.gram_rows cimport GramRows
from bpiree_dist.core.losses cimport Loss
from bpiree_dist.core.scratch cimport Scratch
from bpiree_dist.core.triangle cimport Triangle


cdef class Products:
    cdef Columns columns
    cdef Blocks blocks
    cdef Loss loss
    cdef Augmentation augmentation
    cdef Py_ssize_t sides  # how many coordinates make one variable
    cdef double curvature  # the mean second derivative of the loss

    cdef Scratch _tile
    cdef int64_t[:, ::1] _picks, _positions  # some of the left variables and some of the right; their columns

    cdef int take_weights(
        self, Datafit datafit, double damping, Py_ssize_t size, bint may_part
    ) except -1 nogil
    cdef bint outgrows(self, Py_ssize_t size) noexcept nogil
    cdef int cross(
        self, const int64_t[::1] left, const int64_t[::1] right, double[:, ::1] out
    ) except -1 nogil
    cdef int diagonal(self, const int64_t[::1] variables, double[::1] out) except -1 nogil
    cdef int _cross_of_loss(
        self, const int64_t[::1] left, const int64_t[::1] right, double[:, ::1] out
    ) except -1 nogil
    cdef int _diagonal_of_loss(self, const int64_t[::1] variables, double[::1] out) except -1 nogil
    cdef int _cross_picked(
        self, Py_ssize_t n_left, Py_ssize_t n_right, const double[::1] weights, double scale, bint exact,
        double[:, ::1] out,
    ) except -1 nogil


cdef class LeastSquares(Products):
    cdef GramRows _whole
    cdef Triangle _kept
    cdef const int64_t[::1] _kept_places

    cdef Py_ssize_t _pick(self, int side, const int64_t[::1] variables, bint known, bint fresh) noexcept nogil


cdef class Weighted(Products):
    cdef double[:, ::1] _weights  # (tasks + 1, n); the last line is room
    cdef double[:, :, ::1] _sums
    cdef bint _is_exact
    cdef Scratch _coupling
    cdef Py_ssize_t _n_coupled
    cdef Scratch _images  # by column: its products with the coupling's vectors
    cdef uint8_t[::1] _has_image

    cdef double _own_weight(self, Py_ssize_t task, Py_ssize_t row) noexcept nogil
    cdef void _share_weights(self) noexcept nogil
    cdef bint _rows_cancel(self, const double[::1] z) noexcept nogil
    cdef Py_ssize_t _pick(self, int side, const int64_t[::1] variables, Py_ssize_t task) noexcept nogil
    cdef double _pair_weights(self, Py_ssize_t first, Py_ssize_t second) noexcept nogil
    cdef int _find_images(self, const int64_t[::1] variables) except -1 nogil
