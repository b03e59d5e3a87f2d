from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t


cdef class Blocks:
    cdef readonly Py_ssize_t count, size, n_tasks, n_columns, n_groups
    cdef Py_ssize_t column_step, task_step  # between the coordinates of neighbouring columns, and tasks
    cdef Py_ssize_t tasks_each
    cdef Py_ssize_t largest_group
    cdef bint is_positive
    cdef bint is_plain  # each block is one entry with no bound, so that loops over them can be vectorised
    cdef bint has_free
    cdef const int64_t[::1] free  # the blocks without a penalty
    cdef const int64_t[::1] everything  # 0, 1, 2...
    cdef const int64_t[::1] starts  # block b has the coordinates starts[b]:starts[b + 1]
    cdef const int64_t[::1] group_starts  # likewise, each group's columns
    cdef const double[::1] norm  # the sum of its columns' squares
    cdef const double[::1] factor
    cdef const double[::1] lower  # the bound on its entries: 0 or −∞


cdef inline Py_ssize_t column_of(Blocks blocks, Py_ssize_t coordinate) noexcept nogil:
    if blocks.n_tasks == 1:
        return coordinate
    return coordinate // blocks.column_step % blocks.n_columns


cdef inline Py_ssize_t task_of(Blocks blocks, Py_ssize_t coordinate) noexcept nogil:
    if blocks.n_tasks == 1:
        return 0
    return coordinate // blocks.task_step % blocks.n_tasks


cdef inline double size_of(const double* x, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    """The 2-norm of x[start:stop]."""
    cdef double square = 0.0
    cdef Py_ssize_t i
    if stop == start + 1:
        return fabs(x[start])
    for i in range(start, stop):
        square += x[i] * x[i]
    return sqrt(square)


cdef inline double pull_of(
    const double* gradient, Py_ssize_t start, Py_ssize_t stop, double lower
) noexcept nogil:
    """How fast f can fall as a block leaves zero: its gradient's norm, less what a bound holds back."""
    cdef double square = 0.0
    cdef Py_ssize_t i
    if stop == start + 1:
        return fabs(max(-gradient[start], lower))
    for i in range(start, stop):
        square += max(-gradient[i], lower) ** 2
    return sqrt(square)
