from libc.stdint cimport int64_t

from bpiree_dist.core.blocks cimport Blocks
from bpiree_dist.core.columns cimport Columns
from bpiree_dist.core.losses cimport Loss, RunTerms
from bpiree_dist.core.penalties cimport Terms


cdef struct Standing:
    # A point, on the columns in hand.
    const double* x
    const double* gradient
    const double* z  # (tasks, n)
    double value  # f
    double magnitude  # of f's terms
    double excess  # of f over its floor, or an estimate of that
    double curvature  # the loss's, by which moves are measured
    const double* curvatures  # the loss's curvature floor, shaped like z
    const double* totals  # its sum in each task
    const double* sums  # the columns' `power_sums` under it: (3, tasks, columns)
    Py_ssize_t power_step, task_step  # between those


cdef class Restriction:
    cdef Columns columns
    cdef Blocks blocks
    cdef Loss loss
    cdef bint intercept
    cdef double[:, ::1] z  # of the point

    # The block in hand: its first column and task, and how many it has of each.
    cdef Py_ssize_t first_column, members, first_task, tasks
    cdef double floor  # under f, wherever the block goes; NaN if none is known
    cdef double valley  # a change of size within which f is taken to turn at most once
    cdef bint is_relaxed  # whether `evaluate` gives only a lower bound, where the intercepts have moved

    # What `evaluate` has found.
    cdef double level  # f
    cdef double falling  # the part of it in rows that gain as the block grows; 0 if that is not known
    cdef double[::1] pulls, totals  # its first two derivatives in each task's intercept
    cdef double[:, ::1] gradient  # by task and column, as the intercept follows
    cdef double[:, ::1] means  # by which the intercept follows

    cdef double[:, ::1] _moved, _residual, _diagonal, _vectors, _room

    cdef void begin(self, const Standing* at) noexcept nogil
    cdef int take(self, Py_ssize_t block, const Standing* at, bint may_relax) except -1 nogil
    cdef int evaluate(
        self, const double[:, ::1] values, const double[:, ::1] given, const double[::1] shifts
    ) except -1 nogil
    cdef int hessian(self, Py_ssize_t task, double[:, ::1] out) except -1 nogil
    cdef int accept(self) except -1 nogil


cdef class OwnRows(Restriction):
    # Of the point, by task and row: the argument of `Loss.terms`, and the weighted loss and slope there.
    cdef double[:, ::1] _margins, _losses, _slopes
    cdef double[::1] _slope_totals

    # The rows in hand, the column's entries in them, and its entry in all the others.
    cdef Py_ssize_t _count
    cdef int64_t[::1] _rows
    cdef double[::1] _entries
    cdef double _other_entry
    # Of those other rows: their loss; and by task, their slope and curvature floor.
    cdef double _other_loss
    cdef double[::1] _other_slopes, _other_curvatures

    cdef double[::1] _changes, _shifts, _bends  # by task, at the last evaluation

    cdef int _list_rows(self, bint may_leave_out) except -1 nogil
    cdef void _note(self) noexcept nogil
    cdef Py_ssize_t _terms_from(
        self, Py_ssize_t own, Py_ssize_t first, double change, double shift, RunTerms* out
    ) noexcept nogil
    cdef bint _sum_others(self, const Standing* at) noexcept nogil
    cdef Terms _others(self, Py_ssize_t task, double shift) noexcept nogil
