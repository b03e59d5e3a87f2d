from bpiree_dist.core.blocks cimport Blocks
from bpiree_dist.core.columns cimport Columns
from bpiree_dist.core.losses cimport Loss
from bpiree_dist.core.scratch cimport Scratch


cdef struct Sample:
    double size
    double level  # f
    double slope  # of the least f, as the size grows


cdef class Profile:
    cdef Columns columns
    cdef Blocks blocks
    cdef Loss loss
    cdef bint intercept

    # The block in hand: its first column and task, and how many it has of each.
    cdef Py_ssize_t first_column, members, first_task, tasks
    cdef double lower
    # Its values, by task and then column, and the shift of each task's intercept.
    cdef double[:, ::1] values
    cdef double[::1] shifts

    cdef double[:, ::1] _origin, _z, _residual, _diagonal, _vectors
    cdef double[:, ::1] _given, _gradient, _means, _direction, _anchor_gradient, _room
    cdef double[:, ::1] _kept_values, _target  # the two ends of a step
    cdef double[:, ::1] _is_free  # 0 for an entry that its bound holds at zero, and otherwise 1
    # By task, along each axis (eigenvector) of its Hessian: the curvature, the present value, and the
    # quadratic's downhill slope at zero.
    cdef double[:, ::1] _axis_curvatures, _axis_values, _axis_pulls
    cdef double[::1] _kept_shifts, _steps, _pulls, _totals
    cdef double _level, _anchor_level
    cdef bint _has_expansion
    cdef Scratch _hessians, _eigen

    cdef int take(self, Py_ssize_t block, const double[:, ::1] z, const double* x) except -1 nogil
    cdef int sample(self, double size, double negligible, Sample* out) except -1 nogil
    cdef void face(self, const double* gradient) noexcept nogil
    cdef int _evaluate(self) except -1 nogil
    cdef int _evaluate_on_rows(self) except -1 nogil
    cdef int _take_hessians(self) except -1 nogil
    cdef double _aim(self, double size) except -1 nogil
    cdef double _aim_on_sphere(self, double size) except -1 nogil
    cdef void _set_size(self, double size) noexcept nogil
    cdef int _step(self, double size) except -1 nogil
    cdef int _diagonalise(self) except -1 nogil
    cdef void _take_columns_as_axes(self) noexcept nogil
