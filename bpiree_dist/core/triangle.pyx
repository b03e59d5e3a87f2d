"""The lower triangle of a matrix, row after row. It gains a row without moving, and takes half the room."""

import numpy as np


cdef class Triangle:
    def __init__(self):
        self.entries = np.empty(2080)  # 64 rows, which most small problems never outgrow

    @property
    def nbytes(self):
        return 4 * self.size * (self.size + 1)

    cdef int resize(self, Py_ssize_t size) except -1 nogil:
        if size * (size + 1) // 2 > self.entries.shape[0]:
            self._move_to_room_for(2 * size)  # what is never written takes no memory
        self.size = size
        return 0

    cdef int _move_to_room_for(self, Py_ssize_t size) except -1 with gil:
        cdef Py_ssize_t used = self.size * (self.size + 1) // 2
        room = np.empty(size * (size + 1) // 2)
        room[:used] = self.entries[:used]
        self.entries = room
        return 0
