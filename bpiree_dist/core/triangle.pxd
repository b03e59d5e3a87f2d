cdef class Triangle:
    cdef double[::1] entries
    cdef Py_ssize_t size

    cdef int resize(self, Py_ssize_t size) except -1 nogil
    cdef int _move_to_room_for(self, Py_ssize_t size) except -1 with gil


cdef inline double* row_of(Triangle triangle, Py_ssize_t row) noexcept nogil:
    """Its row + 1 entries, of which the last is on the diagonal."""
    return &triangle.entries[row * (row + 1) // 2 + row] - row


cdef inline double entry_of(Triangle triangle, Py_ssize_t a, Py_ssize_t b) noexcept nogil:
    """Of the symmetric matrix."""
    return triangle.entries[max(a, b) * (max(a, b) + 1) // 2 + min(a, b)]
