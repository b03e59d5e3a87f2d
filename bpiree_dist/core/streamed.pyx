"""A design whose columns exceed the budget, so that Python reads them from A at each use."""

from libc.stdint cimport int64_t

from bpiree_dist.core.designs.design cimport Design
from bpiree_dist.core.runner cimport Runner
from bpiree_dist.core.vectors cimport clear

import numpy as np

# A view that another design has made may belong to no Python object, so NumPy is shown its memory.


cdef indices(const int64_t[::1] view):
    return np.array(<int64_t[:view.shape[0]]><int64_t*>&view[0])


cdef line(const double[::1] view):
    return np.asarray(<double[:view.shape[0]]><double*>&view[0])


cdef table(const double[:, ::1] view):
    first = np.asarray(<double[:1]><double*>&view[0, 0])
    return np.lib.stride_tricks.as_strided(first, (view.shape[0], view.shape[1]), (view.strides[0], 8))


cdef class Streamed(Design):
    """`reader` has a method for each operation, which gets NumPy arrays and fills the last.

    `combine` adds to that, and `power_sums` returns its three tables.
    """

    cdef object reader

    def __init__(self, Py_ssize_t n_rows, Py_ssize_t n_columns, reader):
        Design.__init__(self, n_rows, n_columns)
        self.reader = reader

    cdef int correlate(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] vectors,
        double[:, ::1] out, int digits, Runner runner,
    ) except -1 nogil:
        if not columns.shape[0]:
            return 0
        with gil:
            self.reader.correlate(indices(columns), line(centre), table(vectors), table(out))
        return 0

    cdef int combine(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] coefficients,
        double[:, ::1] out, Runner runner,
    ) except -1 nogil:
        cdef Py_ssize_t row
        for row in range(out.shape[0]):
            clear(&out[row, 0], out.shape[1])
        if not columns.shape[0]:
            return 0
        with gil:
            self.reader.combine(indices(columns), line(centre), table(coefficients), table(out))
        return 0

    cdef int cross(
        self, const int64_t[::1] left, const double[::1] left_centre, const int64_t[::1] right,
        const double[::1] right_centre, const double[::1] weights, double[:, ::1] out, bint exact,
        Runner runner,
    ) except -1 nogil:
        if not (left.shape[0] and right.shape[0]):
            return 0
        with gil:
            self.reader.cross(
                indices(left), line(left_centre), indices(right), line(right_centre),
                line(weights), exact, table(out),
            )
        return 0

    cdef int gram(
        self, const int64_t[::1] columns, const double[::1] centre, const double[::1] weights,
        double[:, ::1] out, bint exact, Runner runner,
    ) except -1 nogil:
        return self.cross(columns, centre, columns, centre, weights, out, exact, runner)

    cdef int expand(
        self, const int64_t[::1] columns, const double[::1] centre, double[:, ::1] out
    ) except -1 nogil:
        if not columns.shape[0]:
            return 0
        with gil:
            self.reader.expand(indices(columns), line(centre), table(out))
        return 0

    cdef int power_sums(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] vectors,
        double[:, :, ::1] out, Runner runner,
    ) except -1 nogil:
        cdef Py_ssize_t power
        if not columns.shape[0]:
            return 0
        with gil:
            by_power = self.reader.power_sums(indices(columns), line(centre), table(vectors))
            for power, sums in enumerate(by_power):
                if power < out.shape[0]:
                    table(out[power])[:] = sums
        return 0
