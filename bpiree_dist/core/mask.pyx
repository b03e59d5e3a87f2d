"""The entries that each fit may use.

A barred entry gets the bounds 0 and 0, and a block with no other entry the norm 0. So the loops know nothing
of masks, and pass over such a block as they do over an empty column.
"""

import numpy as np


cdef class Mask:
    """Args:
        starts, positions: a list of columns for each fit and task, one after another.
        lists_allowed: whether those are the allowed columns, or the barred ones.
        n_features: the columns after so many are always allowed.
    """

    def __init__(self, Blocks blocks, starts, positions, bint lists_allowed, Py_ssize_t n_features):
        self.blocks = blocks
        self.starts = starts
        self.positions = positions
        self.lists_allowed = lists_allowed
        self.n_features = n_features
        self._fit = -1
        self._is_allowed = np.empty(blocks.size, np.uint8)
        self._own_norm = blocks.norm
        self._own_lower = blocks.lower
        self._own_upper = blocks.upper
        blocks.norm = self._norm = np.array(blocks.norm)
        blocks.lower = self._lower = np.array(blocks.lower)
        blocks.upper = self._upper = np.array(blocks.upper)
        blocks.is_bounded |= not blocks.are_entries

    cdef bint apply(self, Py_ssize_t fit) noexcept nogil:
        """Give the blocks this fit's mask. Returns whether they had another's."""
        cdef Py_ssize_t task, column, k, line, block, i, step = self.blocks.column_step
        cdef uint8_t* is_allowed
        if fit == self._fit:
            return False
        self._fit = fit
        for task in range(self.blocks.n_tasks):
            is_allowed = &self._is_allowed[task * self.blocks.task_step]
            line = fit * self.blocks.n_tasks + task
            for column in range(self.blocks.n_columns):
                is_allowed[column * step] = column >= self.n_features or not self.lists_allowed
            for k in range(self.starts[line], self.starts[line + 1]):
                is_allowed[self.positions[k] * step] = self.lists_allowed
        for block in range(self.blocks.count):
            self._norm[block] = 0.0
            for i in range(self.blocks.starts[block], self.blocks.starts[block + 1]):
                if self._is_allowed[i]:
                    self._norm[block] = self._own_norm[block]
                    self._lower[i] = self._own_lower[i]
                    self._upper[i] = self._own_upper[i]
                else:
                    self._lower[i] = self._upper[i] = 0.0
        return True
