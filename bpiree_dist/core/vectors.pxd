# Arithmetic on runs of float64. Short runs stay inline, since a call to BLAS costs as much as 30 entries.

from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport daxpy, ddot, dgemm

cdef enum:
    SHORT = 32


cdef inline double dot(const double* a, const double* b, Py_ssize_t count) noexcept nogil:
    cdef int size = <int>count, one = 1
    cdef double even = 0.0, odd = 0.0
    cdef Py_ssize_t i
    if count >= SHORT:
        return ddot(&size, <double*>a, &one, <double*>b, &one)
    for i in range(0, count - 1, 2):
        even += a[i] * b[i]
        odd += a[i + 1] * b[i + 1]
    if count & 1:
        even += a[count - 1] * b[count - 1]
    return even + odd


cdef inline void add_scaled(double* out, double scale, const double* given, Py_ssize_t count) noexcept nogil:
    """out += scale·given."""
    cdef int size = <int>count, one = 1
    cdef Py_ssize_t i
    if count >= SHORT:
        daxpy(&size, &scale, <double*>given, &one, out, &one)
        return
    for i in range(count):
        out[i] += scale * given[i]


cdef inline void copy(double* out, const double* given, Py_ssize_t count) noexcept nogil:
    memcpy(out, given, count * sizeof(double))


cdef inline void clear(double* out, Py_ssize_t count) noexcept nogil:
    memset(out, 0, count * sizeof(double))


cdef inline void multiply(
    const double[:, ::1] left, bint turn_left, const double[:, ::1] right, bint turn_right,
    double scale, double keep, double[:, ::1] out,
) noexcept nogil:
    """out = keep·out + scale·left @ right, where either factor may be turned, that is, transposed."""
    cdef int rows = <int>out.shape[0], columns = <int>out.shape[1]
    cdef int inner = <int>left.shape[0 if turn_left else 1]
    cdef int left_step = max(<int>(left.strides[0] // 8), <int>left.shape[1])
    cdef int right_step = max(<int>(right.strides[0] // 8), <int>right.shape[1])
    cdef int out_step = max(<int>(out.strides[0] // 8), columns)
    cdef char left_form = b"T" if turn_left else b"N"
    cdef char right_form = b"T" if turn_right else b"N"
    if rows and columns and inner:  # BLAS is column-major, so it computes the transpose
        dgemm(
            &right_form, &left_form, &columns, &rows, &inner, &scale, <double*>&right[0, 0], &right_step,
            <double*>&left[0, 0], &left_step, &keep, &out[0, 0], &out_step,
        )
