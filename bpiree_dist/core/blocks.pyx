"""How X lies in memory on some columns, and which of its entries share a norm in the penalty.

X is one flat run of *coordinates*, ordered so that each *block* (an entry, a row of X, or a group of columns
in one task or in all) is a stretch of it. So the loops see only blocks, whatever the penalty.
"""

from libc.math cimport INFINITY

import numpy as np

cdef Py_ssize_t MOST_SHARED = 1 << 18
cdef object shared_constants = np.empty((3, 0))


cdef object constants(Py_ssize_t length):
    """Rows of −∞, ∞ and 0, at least so long. Short ones are shared, since a scan would feel their making."""
    global shared_constants
    if length <= shared_constants.shape[1]:
        return shared_constants
    made = np.zeros((3, length))
    made[0] = -np.inf
    made[1] = np.inf
    if length <= MOST_SHARED:
        shared_constants = made
    return made


cdef class Blocks:
    """Args:
        group_starts: group g has the columns group_starts[g]:group_starts[g + 1].
        norm, factor: for each group.
        n_tasks: how many are solved together.
        joined: whether a block spans them. Otherwise block k·groups + g is group g in task k.
        bounds: None, or (2, columns): the least and the greatest value of each column's entries.
    """

    def __init__(self, group_starts, norm, factor, Py_ssize_t n_tasks, bint joined, bounds):
        cdef Py_ssize_t group, members
        self.group_starts = group_starts
        self.n_groups = len(norm)
        self.n_columns = self.group_starts[self.n_groups]
        self.n_tasks = n_tasks
        self.size = self.n_columns * n_tasks
        if joined or n_tasks == 1:
            self.tasks_each = self.column_step = n_tasks
            self.task_step = 1
            self.starts = group_starts * n_tasks if n_tasks > 1 else group_starts
        else:
            self.tasks_each = self.column_step = 1
            self.task_step = self.n_columns
            self.starts = np.append(0, group_starts[1:] + self.n_columns * np.arange(n_tasks)[:, None])
            norm = np.tile(norm, n_tasks)
            factor = np.tile(factor, n_tasks)
        self.norm = norm
        self.factor = factor
        self.count = len(norm)
        self.are_entries = self.count == self.size
        cdef const double[:, ::1] shared = constants(self.size)
        self.lower = shared[0, :self.size]
        self.upper = shared[1, :self.size]
        self.added = shared[2, :self.count]
        if bounds is not None:
            self._take_bounds(bounds)
        self.free = (factor == 0.0).nonzero()[0]
        self.has_free = self.free.shape[0] > 0
        if self.count == self.n_columns == self.n_groups:  # then the groups start at 0, 1, 2 and so on
            self.everything = group_starts[:self.count]
        else:
            self.everything = np.arange(self.count)
        for group in range(self.n_groups):
            members = self.group_starts[group + 1] - self.group_starts[group]
            self.largest_group = max(self.largest_group, members)

    def _take_bounds(self, const double[:, ::1] bounds):
        cdef Py_ssize_t i, column
        cdef double[:, ::1] both = np.empty((2, self.size))
        self.lower = both[0]
        self.upper = both[1]
        self.is_bounded = True
        for i in range(self.size):
            column = column_of(self, i)
            both[0, i] = bounds[0, column]
            both[1, i] = bounds[1, column]
            self.is_boxed |= -INFINITY < self.lower[i] < 0.0 or 0.0 < self.upper[i] < INFINITY
