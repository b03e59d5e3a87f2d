from libc.stdint cimport int64_t

from bpiree_dist.core.blocks cimport Blocks
from bpiree_dist.core.scratch cimport Scratch


cdef class Prices:
    cdef bint is_bounded
    cdef Py_ssize_t sides  # values of each variable

    # The support. Whoever calls `size_support` fills these in, and then calls `factor`.
    cdef Py_ssize_t count, rank  # of its blocks, and of their variables
    cdef const int64_t[::1] support_starts  # of each block's variables
    cdef Scratch root  # the lower triangle of their Hessian; then the inverse of its Cholesky factor
    cdef Scratch values  # (rank, sides)

    # The candidates, likewise between `size_candidates` and `project`.
    cdef Py_ssize_t n_candidates, size
    cdef const int64_t[::1] starts  # which may begin at any number
    cdef Scratch products  # (rank, size), under the Hessian's weights
    cdef Scratch norms  # (1, size): their squares, likewise
    cdef Scratch gradient  # (sides, size)
    cdef Scratch _lower, _upper  # likewise, if it `is_bounded`

    cdef Scratch _follows, _lines, _dropped

    cdef int size_support(self, const int64_t[::1] starts, Py_ssize_t sides) except -1 nogil
    cdef void factor(self) noexcept nogil
    cdef Py_ssize_t slice_size(self, double room) noexcept nogil
    cdef int size_candidates(self, const int64_t[::1] starts) except -1 nogil
    cdef void take_gradient(
        self, Py_ssize_t side, Py_ssize_t variable, double slope, Blocks blocks, Py_ssize_t coordinate
    ) noexcept nogil
    cdef void project(self) noexcept nogil
    cdef double rank_for(
        self, Py_ssize_t leaving, int64_t* heap, Py_ssize_t size, Py_ssize_t first
    ) noexcept nogil
    cdef double entering_values(self, Py_ssize_t candidate, double* values) noexcept nogil


cdef inline Py_ssize_t end_of_slice(
    const int64_t[::1] starts, Py_ssize_t first, Py_ssize_t count, Py_ssize_t most
) noexcept nogil:
    """Of so many blocks, those from the `first` on that have at most so many variables; at least one."""
    cdef Py_ssize_t stop = first + 1
    while stop < count and starts[stop + 1] - starts[first] <= most:
        stop += 1
    return stop
