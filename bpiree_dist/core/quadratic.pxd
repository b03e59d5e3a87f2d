from libc.stdint cimport int64_t, uint8_t

from bpiree_dist.core.blocks cimport Blocks
from bpiree_dist.core.hessian cimport Hessian
from bpiree_dist.core.products cimport Products
from bpiree_dist.core.term cimport Term


cdef class Quadratic:
    cdef Blocks layout
    cdef readonly Hessian hessian
    cdef Py_ssize_t count, size  # of its blocks, and of their coordinates
    cdef int64_t[::1] blocks  # their numbers in the working set
    cdef int64_t[::1] starts  # of their coordinates here
    cdef double[::1] curvature  # of each block
    cdef double[::1] x, gradient
    cdef double level  # the quadratic's value, less that where it was loaded
    cdef int64_t[::1] variables
    cdef Py_ssize_t _filled  # blocks that the Hessian covers
    cdef int64_t[::1] _places
    cdef double[::1] _change

    cdef void add(self, Py_ssize_t block) noexcept nogil
    cdef void forget_hessian(self) noexcept nogil
    cdef int fill(self, Products products) except -1 nogil
    cdef int keep(self, const uint8_t[::1] is_kept) except -1 nogil
    cdef void load(self, const double[::1] x, const double[::1] gradient) noexcept nogil
    cdef bint store(self, double[::1] x) noexcept nogil
    cdef void move_block(self, Py_ssize_t place, const double* values) noexcept nogil
    cdef double objective(self, Term term) noexcept nogil
