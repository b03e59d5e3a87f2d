from libc.stdint cimport int32_t, int64_t

from bpiree_dist.core.columns cimport Columns
from bpiree_dist.core.designs.design cimport Design
from bpiree_dist.core.runner cimport Runner


cdef class GramRows:
    cdef const double[:, ::1] _table
    cdef Design _design  # whose columns are the table's rows
    cdef double[::1] _no_centre

    cdef const double* row(self, Py_ssize_t column) except NULL nogil
    cdef int combine(
        self, const int64_t[::1] columns, const double[:, ::1] coefficients, double[:, ::1] out, Runner runner
    ) except -1 nogil


cdef class SparseGramRows(GramRows):
    cdef Columns columns
    cdef const double[::1] weights
    cdef double _total_weight
    cdef bint _has_large_means
    cdef object _file
    cdef bint _has_file

    # A, row after row.
    cdef const int64_t[::1] _row_starts
    cdef const int32_t[::1] _entry_columns
    cdef const double[::1] _entries

    # The rows of the Gram matrix that are held.
    cdef double[:, ::1] _lines
    cdef int64_t[::1] _line_of  # by column; −1 for none
    cdef int64_t[::1] _column_in, _last_use, _chosen  # by line
    cdef Py_ssize_t _n_held
    cdef int64_t _clock

    cdef int64_t[::1] _rows
    cdef double[::1] _values
    cdef double[:, ::1] _dense

    cdef Py_ssize_t _line_for(self, Py_ssize_t column) except -1 nogil
    cdef int _make(self, Py_ssize_t column, Py_ssize_t line) except -1 nogil
    cdef int _read(self, Py_ssize_t column, Py_ssize_t line) except -1 with gil
    cdef Py_ssize_t _free_line(self) noexcept nogil
    cdef int correlate(
        self, const int64_t[::1] rows, const double[::1] values, double centre, double[:, ::1] out
    ) except -1 nogil
