ctypedef int (*Piece)(void* task, Py_ssize_t piece) except -1 nogil


cdef class Runner:
    cdef object _parallel
    cdef object _stop_if_closed
    cdef double _next_poll

    cdef int poll(self) except -1 nogil
    cdef int share(self, Piece function, void* task, Py_ssize_t pieces) except -1 nogil
    cdef int _heed(self) except -1 with gil
    cdef int _spread(self, Piece function, void* task, Py_ssize_t pieces) except -1 with gil
