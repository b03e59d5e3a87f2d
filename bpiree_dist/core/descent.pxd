cimport cython
from libc.stdint cimport uint8_t

from bpiree_dist.core.newton cimport Newton
from bpiree_dist.core.quadratic cimport Quadratic
from bpiree_dist.core.term cimport Term

cdef enum:
    # Which moves a descent may make: Newton's steps; those and jumps of the support's blocks; or any.
    SMOOTH, SUPPORT, ANY


@cython.final
cdef class Descent:
    cdef readonly Quadratic model
    cdef Newton newton
    cdef list _stepped
    cdef double[::1] _thresholds, _reach  # by place; the second is 1/√curvature
    cdef double[::1] _bars  # the thresholds, or infinity for blocks that may not enter in this round
    cdef double[::1] _excesses
    cdef double[::1] _wishes  # by coordinate of one block

    cdef void forget_hessian(self) noexcept nogil
    cdef int keep(self, const uint8_t[::1] is_kept) except -1 nogil
    cdef int minimise(self, Term term, double tolerance, int moves) except -1 nogil
    cdef int _settle_support(self, Term term, double tolerance, bint briefly) except -1 nogil
    cdef int _admit_violators(self, Term term, double tolerance, Py_ssize_t most) except -1 nogil
    cdef Py_ssize_t _worst_violator(self) noexcept nogil
    cdef int _step(self, Term term, Py_ssize_t place, double least, bint jumps_only) except -1 nogil
