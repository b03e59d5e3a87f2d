from libc.stdint cimport int64_t, uint8_t

from bpiree_dist.core.blocks cimport Blocks
from bpiree_dist.core.columns cimport Columns
from bpiree_dist.core.term cimport Term


cdef struct Weighing:
    # Sums over the rows that count.
    double weights
    double inverses


cdef class Gradients:
    cdef Py_ssize_t n_tasks
    cdef bint screens
    cdef const double[:, ::1] _residuals  # by probe and task
    cdef const double[::1] _residual_sums
    cdef const double[::1] _errors  # by probe: the most that rounding changes one row's residuals

    # Of the present columns.
    cdef Columns _columns
    cdef const int64_t[::1] _entry_starts, _positions
    cdef const double[:, ::1] _values
    cdef double[::1] _base  # the centre that the products have had taken off
    cdef bint _is_centred
    cdef bint is_rough  # whether the products need screening

    # Of the present probes.
    cdef Py_ssize_t _first, _count
    cdef double[:, ::1] _products
    cdef uint8_t[:, ::1] _needs_exact  # by probe and column: screening could not rule it out
    cdef double[::1] x, gradient  # of the probe that was taken last

    cdef begin(self, Columns columns, double total_weight, entries, Py_ssize_t at_once)
    cdef end(self)
    cdef correlate(self, Py_ssize_t start, Py_ssize_t stop, known)
    cdef void take(self, Py_ssize_t probe, Columns columns, Blocks blocks) noexcept nogil
    cdef void screen(
        self, Py_ssize_t probe, Columns columns, Term term, const double[::1] scores, Weighing weighing
    ) noexcept nogil
    cdef recheck(self)


cdef Weighing weighing_of(const double[::1] weights) noexcept nogil
