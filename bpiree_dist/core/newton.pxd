from libc.stdint cimport int64_t, uint8_t

from bpiree_dist.core.cholesky cimport Cholesky
from bpiree_dist.core.neighbours cimport Neighbours
from bpiree_dist.core.quadratic cimport Quadratic
from bpiree_dist.core.runner cimport Runner
from bpiree_dist.core.term cimport Term
from bpiree_dist.core.triangle cimport Triangle


cdef class Newton:
    cdef Quadratic model
    cdef Triangle gram
    cdef Runner runner
    cdef Py_ssize_t count, rank  # of the support's blocks, and of their variables
    cdef int64_t[::1] support  # places in the model, in the order in which they came
    cdef uint8_t[::1] is_in_support
    cdef int64_t[::1] slots  # the variables, in that order
    cdef bint is_factored
    cdef double work  # multiplications with the Hessian

    cdef Cholesky _cholesky
    cdef Neighbours _neighbours
    cdef Py_ssize_t _largest_factor
    cdef bint _has_blocks, _has_held
    cdef double[::1] _is_free  # by coordinate: 1 where it may move, and otherwise 0
    cdef double[::1] _bends  # by variable: the penalty's curvature across its block
    cdef double[::1] _radial  # by block of the support: what that lacks along it, over its squared size
    cdef double[::1] _easing  # likewise, what the inverse of the diagonal lacks
    cdef double[::1] _by_slot  # what the Cholesky factor solves, in the order of `slots`

    # Of conjugate gradients.
    cdef double[::1] _remainder  # of the equations; at first, minus the slope of F
    cdef double[::1] _solved  # the remainder, preconditioned
    cdef double[::1] _conjugate  # the vector along which a step goes
    cdef double[::1] _product  # that times the model's Hessian, or times the factor's matrix
    cdef double[::1] _curved  # that times the Hessian of F
    cdef double[::1] _direction  # the solution

    # Of the line search. An image is a product with the model's Hessian.
    cdef double[::1] _direction_image, _change, _change_image
    cdef double[::1] _held_back  # what clipping adds to the change of one variable

    cdef void forget(self) noexcept nogil
    cdef void keep(self, const uint8_t[::1] is_kept) noexcept nogil
    cdef void admit(self, Py_ssize_t place) noexcept nogil
    cdef void _strike(self, Py_ssize_t place) noexcept nogil
    cdef double linearise(self, Term term) noexcept nogil
    cdef int _prepare(self) except -1 nogil
    cdef void _precondition(self) noexcept nogil
    cdef void _add_along_blocks(
        self, const double[::1] scales, const double* given, double* out
    ) noexcept nogil
    cdef int find_direction(self, double reduction) except -1 nogil
    cdef double search_line(self, Term term) except -1 nogil
    cdef double _clip(self, Term term, double length, double* first_zero, double* level) noexcept nogil
