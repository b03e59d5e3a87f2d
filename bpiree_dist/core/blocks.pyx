"""How X lies in memory on some columns, and which of its entries share a norm in the penalty.

X is one flat run of *coordinates*, ordered so that each *block* (an entry, a row of X, or a group of columns
in one task or in all) is a stretch of it. So the loops see only blocks, whatever the penalty.
"""

import numpy as np


cdef class Blocks:
    """Args:
        group_starts: group g has the columns group_starts[g]:group_starts[g + 1].
        norm, factor: for each group.
        n_tasks: how many are solved together.
        joined: whether a block spans them. Otherwise block k·groups + g is group g in task k.
        n_positive: so many leading groups may not be negative.
    """

    def __init__(self, group_starts, norm, factor, Py_ssize_t n_tasks, bint joined, Py_ssize_t n_positive):
        cdef Py_ssize_t group, members
        self.group_starts = group_starts
        self.n_groups = len(norm)
        self.n_columns = self.group_starts[self.n_groups]
        self.n_tasks = n_tasks
        self.size = self.n_columns * n_tasks
        self.is_positive = n_positive > 0
        lower = np.full(self.n_groups, -np.inf)
        lower[:n_positive] = 0.0
        if joined or n_tasks == 1:
            self.tasks_each = self.column_step = n_tasks
            self.task_step = 1
            self.starts = group_starts * n_tasks if n_tasks > 1 else group_starts
        else:
            self.tasks_each = self.column_step = 1
            self.task_step = self.n_columns
            self.starts = np.append(0, group_starts[1:] + self.n_columns * np.arange(n_tasks)[:, None])
            norm, factor, lower = [np.tile(each, n_tasks) for each in (norm, factor, lower)]
        self.norm = norm
        self.factor = factor
        self.lower = lower
        self.count = len(norm)
        self.is_plain = self.count == self.size and not self.is_positive
        self.free = (factor == 0.0).nonzero()[0]
        self.has_free = self.free.shape[0] > 0
        if self.count == self.n_columns == self.n_groups:  # then the groups start at 0, 1, 2 and so on
            self.everything = group_starts[:self.count]
        else:
            self.everything = np.arange(self.count)
        for group in range(self.n_groups):
            members = self.group_starts[group + 1] - self.group_starts[group]
            self.largest_group = max(self.largest_group, members)
