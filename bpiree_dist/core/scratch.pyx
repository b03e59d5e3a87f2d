"""A table of numbers that is made only when a loop comes to need it, and no larger."""

import numpy as np


cdef class Scratch:
    def __init__(self):
        self.table = _EMPTY

    cdef int fit(self, Py_ssize_t rows, Py_ssize_t columns) except -1 nogil:
        """Make the table at least this large. What it held may be lost."""
        if rows > self.table.shape[0] or columns > self.table.shape[1]:
            self._allocate(rows, columns)
        return 0

    cdef int _allocate(self, Py_ssize_t rows, Py_ssize_t columns) except -1 with gil:
        """A small one gets room to grow. A large one does not, since the budget has to hold it."""
        if max(rows, self.table.shape[0]) * max(columns, self.table.shape[1]) < 1 << 16:
            rows = max(rows + rows // 2, self.table.shape[0])
            columns = max(columns + columns // 2, self.table.shape[1])
        self.table = _EMPTY
        self.table = np.empty((max(rows, 1), max(columns, 1)))
        return 0


cdef double[:, ::1] _EMPTY = np.empty((0, 0))
