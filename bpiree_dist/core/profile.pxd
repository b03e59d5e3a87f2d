from bpiree_dist.core.restriction cimport Restriction, Standing
from bpiree_dist.core.scratch cimport Scratch

cdef enum:
    LARGEST_SOLVED = 256  # columns; a larger group turns by gradient steps, and holds no Hessian


cdef struct Sample:
    double size
    double level  # f
    double slope  # of the least f, as the size grows
    double falling  # the most by which f can fall at greater sizes, as in `Restriction`


cdef class Profile:
    cdef Restriction f

    # The block in hand: how many columns and tasks it has, and its bounds, by column and then task.
    cdef Py_ssize_t members, tasks
    cdef const double* lower
    cdef const double* upper
    # Its values, by task and then column, and the shift of each task's intercept.
    cdef double[:, ::1] values
    cdef double[::1] shifts

    cdef double[:, ::1] _given, _direction, _anchor, _anchor_gradient, _room
    cdef double[:, ::1] _kept_values, _target  # the two ends of a step
    cdef double[:, ::1] _is_free  # 0 for an entry that its bound holds at zero, and otherwise 1
    # By task, along each axis (eigenvector) of its Hessian: the curvature, the present value, and the
    # quadratic's downhill slope at zero.
    cdef double[:, ::1] _axis_curvatures, _axis_values, _axis_pulls
    cdef double[::1] _kept_shifts, _steps
    cdef double _anchor_level
    cdef bint _has_expansion
    cdef Scratch _hessians, _eigen

    cdef int take(self, Py_ssize_t block, const Standing* at, bint may_relax) except -1 nogil
    cdef double face(self, int side) noexcept nogil
    cdef double largest_size(self) noexcept nogil
    cdef double _unless_barred(self, double value, Py_ssize_t task, Py_ssize_t member) noexcept nogil
    cdef int sample(self, double size, double ceiling, double negligible, Sample* out) except -1 nogil
    cdef double level_at(self, const double[:, ::1] values, const double[::1] shifts) except? -1 nogil
    cdef double _leeway(self, double ceiling) noexcept nogil
    cdef int _evaluate(self) except -1 nogil
    cdef int _take_hessians(self) except -1 nogil
    cdef double _aim(self, double size) except -1 nogil
    cdef double _aim_on_sphere(self, double size) except -1 nogil
    cdef void _set_size(self, double size) noexcept nogil
    cdef int _step(self, double size) except -1 nogil
    cdef int _diagonalise(self) except -1 nogil
    cdef void _take_columns_as_axes(self) noexcept nogil
