cdef class Scratch:
    cdef double[:, ::1] table

    cdef int fit(self, Py_ssize_t rows, Py_ssize_t columns) except -1 nogil
    cdef int _allocate(self, Py_ssize_t rows, Py_ssize_t columns) except -1 with gil
