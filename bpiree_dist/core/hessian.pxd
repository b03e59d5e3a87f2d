from libc.stdint cimport int64_t

from bpiree_dist.core.products cimport Products
from bpiree_dist.core.runner cimport Runner
from bpiree_dist.core.scratch cimport Scratch
from bpiree_dist.core.triangle cimport Triangle


cdef class Hessian:
    cdef Py_ssize_t size  # in variables
    cdef Py_ssize_t sides  # a vector has so many entries for each, side by side

    cdef int grow(self, Products products, const int64_t[::1] variables) except -1 nogil
    cdef int keep(self, const int64_t[::1] places) except -1 nogil
    cdef double bound(self, Py_ssize_t start, Py_ssize_t stop) noexcept nogil
    cdef void add_row(self, Py_ssize_t variable, const double* change, double* out) noexcept nogil
    cdef int multiply(
        self, const int64_t* variables, Py_ssize_t count, const double* vector, double* out
    ) except -1 nogil


cdef class Gram(Hessian):
    cdef readonly Triangle triangle
    cdef Runner _runner
    cdef Scratch _panel, _lines
    cdef Py_ssize_t _panel_entries

    cdef int _multiply_one(self, const double* vector, double* out) except -1 nogil
    cdef int _multiply_by_sides(self, const double* vector, double* out) except -1 nogil
    cdef int _multiply_by_panels(
        self, const int64_t* variables, Py_ssize_t count, const double* vector, double* out
    ) except -1 nogil


cdef class Isotropic(Hessian):
    cdef double curvature
