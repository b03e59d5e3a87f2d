"""A design whose columns exceed the budget, so that Python reads them from A at each use."""

from libc.stdint cimport int64_t

from bpiree_dist.core.designs.design cimport Design
from bpiree_dist.core.runner cimport Runner
from bpiree_dist.core.vectors cimport clear

import numpy as np


cdef class Streamed(Design):
    """`reader` has a method for each operation, which gets NumPy arrays and fills the last; `combine` adds to it."""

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
            self.reader.correlate(np.array(columns), np.array(centre), np.array(vectors), np.asarray(out))
        return 0

    cdef int combine(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] coefficients,
        double[:, ::1] out, Runner runner,
    ) except -1 nogil:
        cdef Py_ssize_t line
        for line in range(out.shape[0]):
            clear(&out[line, 0], out.shape[1])
        if not columns.shape[0]:
            return 0
        with gil:
            self.reader.combine(np.array(columns), np.array(centre), np.array(coefficients), np.asarray(out))
        return 0

    cdef int cross(
        self, const int64_t[::1] left, const double[::1] left_centre, const int64_t[::1] right,
        const double[::1] right_centre, const double[::1] weights, double[:, ::1] out, bint exact, Runner runner,
    ) except -1 nogil:
        if not (left.shape[0] and right.shape[0]):
            return 0
        with gil:
            self.reader.cross(
                np.array(left), np.array(left_centre), np.array(right), np.array(right_centre),
                np.asarray(weights), exact, np.asarray(out),
            )
        return 0

    cdef int gram(
        self, const int64_t[::1] columns, const double[::1] centre, const double[::1] weights,
        double[:, ::1] out, bint exact, Runner runner,
    ) except -1 nogil:
        return self.cross(columns, centre, columns, centre, weights, out, exact, runner)

    cdef int expand(self, const int64_t[::1] columns, const double[::1] centre, double[:, ::1] out) except -1 nogil:
        if not columns.shape[0]:
            return 0
        with gil:
            self.reader.expand(np.array(columns), np.array(centre), np.asarray(out))
        return 0

    cdef int power_sums(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] vectors,
        double[:, :, ::1] out, Runner runner,
    ) except -1 nogil:
        if not columns.shape[0]:
            return 0
        with gil:
            self.reader.power_sums(np.array(columns), np.array(centre), np.array(vectors), np.asarray(out))
        return 0
