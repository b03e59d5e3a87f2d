from libc.stdint cimport int64_t, uint8_t

from bpiree_dist.core.cholesky cimport Cholesky, FreeFactors
from bpiree_dist.core.neighbours cimport Neighbours
from bpiree_dist.core.quadratic cimport Quadratic
from bpiree_dist.core.runner cimport Runner
from bpiree_dist.core.scratch cimport Scratch
from bpiree_dist.core.triangle cimport Triangle


cdef class Equations:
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
    cdef FreeFactors _free_factors
    cdef Neighbours _neighbours
    cdef Py_ssize_t _largest_factor
    cdef bint _has_blocks, _has_held, _has_free_factors
    cdef Scratch _lines  # which hold all that follows, and grow with the model

    # By block of the support.
    cdef double* _penalties
    cdef double* _radial  # what the curvature across the block lacks along it, over its squared size
    cdef double* _easing  # likewise, what the inverse of the diagonal lacks

    cdef double* _bends  # by variable: the penalty's curvature across its block

    # By coordinate of the support, in the order of `slots`.
    cdef double* _is_free  # 0 where a bound holds it, and otherwise 1
    cdef double* _remainder  # of the equations
    cdef double* _solved  # the remainder, preconditioned
    cdef double* _conjugate  # the vector along which a step of conjugate gradients goes
    cdef double* _product  # that times the model's Hessian, or times the factor's matrix
    cdef double* _curved  # that times the Hessian of F
    cdef double* _direction  # the solution
    cdef double* _downhill  # minus the slope of F
    cdef double* _unbounded  # the solution before any entry was pinned to its bound

    # Shaped like the model's x.
    cdef double* _change
    cdef double* _image  # its product with the model's Hessian

    cdef int _make_room(self) except -1 nogil
    cdef int _prepare(self) except -1 nogil
    cdef void _spread(self, const double* given) noexcept nogil
    cdef void _gather(self, double* out) noexcept nogil
    cdef void _precondition(self) noexcept nogil
    cdef void _add_along_blocks(self, const double* scales, const double* given, double* out) noexcept nogil
    cdef int find_direction(self, double reduction) except -1 nogil
    cdef double _improve(self, double reduction, double enough) except -1 nogil
    cdef int _respect_bounds(self, double enough) except -1 nogil
    cdef bint _pin(self) noexcept nogil
    cdef int _curve(self) except -1 nogil
    cdef int _multiply(self) except -1 nogil
