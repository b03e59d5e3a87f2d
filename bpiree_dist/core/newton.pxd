cimport cython
from libc.stdint cimport uint8_t

from bpiree_dist.core.equations cimport Equations
from bpiree_dist.core.term cimport Term


@cython.final
cdef class Newton(Equations):
    cdef void forget(self) noexcept nogil
    cdef void keep(self, const uint8_t[::1] is_kept) noexcept nogil
    cdef void admit(self, Py_ssize_t place) noexcept nogil
    cdef bint is_held(self, Py_ssize_t place) noexcept nogil
    cdef void _confine(self) noexcept nogil
    cdef void _strike(self, Py_ssize_t place) noexcept nogil
    cdef double linearise(self, Term term) except -1 nogil
    cdef double _linearise_block(
        self, Py_ssize_t place, double size, double across, double along
    ) noexcept nogil
    cdef double search_line(self, Term term) except -1 nogil
    cdef double _clip(self, Term term, double length, double* first_zero, double* level) noexcept nogil
