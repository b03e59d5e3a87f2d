# See arrays.h.

from libc.stdint cimport int8_t, int64_t


cdef extern from "designs/arrays.h" nogil:
    enum:
        FLOAT64, FLOAT32, INT8, UINT8, PACKED, INT16, UINT16, INT32, UINT32, INT64, UINT64

    enum:
        TWO_COPIES, MISSING, ONE_COPY, NO_COPY

    ctypedef struct Table:
        double* data
        Py_ssize_t rows
        Py_ssize_t columns
        Py_ssize_t step

    enum:
        SPAN, STEP

    ctypedef struct Bytes:
        int8_t* data
        Py_ssize_t rows
        Py_ssize_t columns
        Py_ssize_t step

    ctypedef struct Lines:
        int kind
        const char* data
        Py_ssize_t step
        const double* fills
        const int64_t* chosen
        const double* centre
        Py_ssize_t count
        Py_ssize_t first
        Py_ssize_t length

    double number_at(int kind, const char* data, Py_ssize_t i) noexcept
