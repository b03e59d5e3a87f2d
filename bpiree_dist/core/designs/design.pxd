# Below, "the columns" are A[:, columns] − centre. `columns` may come in any order, repeat, or be empty, and
# `centre` has a number for each, of which a large one costs no digits. Stacks hold one vector a row. Any
# two-dimensional argument may be a slice of a wider array, so its rows lie strides[0] bytes apart.

from libc.stdint cimport int64_t

from bpiree_dist.core.runner cimport Runner

cdef enum:
    EXACT = 6  # bytes of each vector's entries, which is within the rounding of a long sum


cdef class Design:
    cdef readonly Py_ssize_t n_rows
    cdef readonly Py_ssize_t n_columns
    # Whether `correlate` gains by being asked for fewer digits.
    cdef readonly bint rounds

    # out (m, columns) = vectors (m, n) @ the columns. If the design `rounds`, each entry of a vector may be
    # off by the vector's largest magnitude over 254·256^(digits − 1). Zeros stay zero.
    cdef int correlate(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] vectors,
        double[:, ::1] out, int digits, Runner runner,
    ) except -1 nogil

    # out (m, n) = coefficients (m, columns) @ the columns, transposed.
    cdef int combine(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] coefficients,
        double[:, ::1] out, Runner runner,
    ) except -1 nogil

    # out (left, right) = Σᵢ weightsᵢ·aᵢ·bᵢ for each a of the left columns and b of the right; weights are ≥ 0.
    # Unless `exact`, the weights may be rounded by about 1%, in a way that depends on the weights alone, and
    # the sums may have single precision. Either side may be the short one.
    cdef int cross(
        self, const int64_t[::1] left, const double[::1] left_centre, const int64_t[::1] right,
        const double[::1] right_centre, const double[::1] weights, double[:, ::1] out, bint exact, Runner runner,
    ) except -1 nogil

    # `cross` of the columns with themselves, in half the work. Both triangles are filled, and are equal.
    cdef int gram(
        self, const int64_t[::1] columns, const double[::1] centre, const double[::1] weights,
        double[:, ::1] out, bint exact, Runner runner,
    ) except -1 nogil

    # out (columns, n) = the columns, transposed.
    cdef int expand(
        self, const int64_t[::1] columns, const double[::1] centre, double[:, ::1] out,
    ) except -1 nogil

    # out (powers, m, columns) = Σᵢ vᵢ·dᵢ, Σᵢ vᵢ·dᵢ² and, if there are three powers, Σᵢ vᵢ·|dᵢ|³, for each
    # vector v and each of the columns d.
    cdef int power_sums(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] vectors,
        double[:, :, ::1] out, Runner runner,
    ) except -1 nogil

    # out (3, columns) = each column's weighted mean μ, its spread Σᵢ weightsᵢ·(aᵢ − μ)², and Σᵢ vectorᵢ·aᵢ,
    # from one reading. A NaN or an infinity anywhere in a column leaves its spread not finite.
    cdef int survey(
        self, const int64_t[::1] columns, const double[::1] weights, const double[::1] vector,
        double[:, ::1] out, Runner runner,
    ) except -1 nogil
