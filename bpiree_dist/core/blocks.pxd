from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int64_t


cdef class Blocks:
    cdef readonly Py_ssize_t count, size, n_tasks, n_columns, n_groups
    cdef Py_ssize_t column_step, task_step  # between the coordinates of neighbouring columns, and tasks
    cdef Py_ssize_t tasks_each
    cdef Py_ssize_t largest_group
    cdef bint is_bounded  # some entry has a bound
    cdef bint is_boxed  # some bound is neither zero nor infinite
    cdef bint are_entries  # each block is one, so that loops over them can be vectorised
    cdef bint has_free
    cdef const int64_t[::1] free  # the blocks without a penalty
    cdef const int64_t[::1] everything  # 0, 1, 2...
    cdef const int64_t[::1] starts  # block b has the coordinates starts[b]:starts[b + 1]
    cdef const int64_t[::1] group_starts  # likewise, each group's columns
    cdef const double[::1] norm  # the sum of its columns' squares; 0 for a block that must stay at zero
    cdef const double[::1] added  # what an `Augmentation` adds to its curvature
    cdef const double[::1] factor
    cdef const double[::1] lower, upper  # by coordinate; each range includes 0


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


cdef inline double curvature_of(Blocks blocks, Py_ssize_t block, double mean) noexcept nogil:
    """Of f along a block, where the loss has this mean curvature."""
    return mean * blocks.norm[block] + blocks.added[block] if blocks.norm[block] > 0.0 else 0.0


cdef inline double unless_barred(double move, double lower, double upper) noexcept nogil:
    """An entry's move away from zero, or 0 if a bound at zero is in its way. A NaN stays.

    It has no branch on the move's sign, which could not be foreseen.
    """
    return max(min(move, INFINITY if upper else 0.0), -INFINITY if lower else 0.0)


cdef inline double confined(double x, double lower, double upper) noexcept nogil:
    """Within its bounds, and on one that it misses by rounding alone."""
    if x > upper * (1.0 - 1e-14):
        return upper
    return lower if x < lower * (1.0 - 1e-14) else x


cdef inline double pull_of(Blocks blocks, Py_ssize_t block, const double* gradient) noexcept nogil:
    """How fast f can fall as a block leaves zero: its gradient's norm, less what the bounds hold back.

    `gradient` points at the block's own first coordinate.
    """
    cdef Py_ssize_t i, start = blocks.starts[block], length = blocks.starts[block + 1] - start
    cdef const double* lower = &blocks.lower[start]
    cdef const double* upper = &blocks.upper[start]
    cdef double square = 0.0
    if length == 1:
        return fabs(unless_barred(-gradient[0], lower[0], upper[0]))
    if not blocks.is_bounded:
        return size_of(gradient, 0, length)
    for i in range(length):
        square += unless_barred(-gradient[i], lower[i], upper[i]) ** 2
    return sqrt(square)
