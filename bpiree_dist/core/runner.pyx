"""All that a compiled loop asks of its process: whether to stop, and the help of idle threads."""

from cpython.exc cimport PyErr_CheckSignals
from cpython.time cimport monotonic

cdef double POLL_SECONDS = 0.05  # taking the GIL more often would hold up other threads' Python


cdef class Runner:
    """Args:
        parallel: gives [function(item) for item in items], perhaps on several threads.
        stop_if_closed: raises once the run has been given up.
    """

    def __init__(self, parallel=None, stop_if_closed=None):
        self._parallel = parallel
        self._stop_if_closed = stop_if_closed
        self._next_poll = monotonic() + POLL_SECONDS

    cdef int poll(self) except -1 nogil:
        """Every long loop calls this, so that Ctrl-C ends it. It costs a reading of the clock."""
        cdef double now = monotonic()
        if now >= self._next_poll:
            self._next_poll = now + POLL_SECONDS
            self._heed()
        return 0

    cdef int share(self, Piece function, void* task, Py_ssize_t pieces) except -1 nogil:
        """Call function(task, piece) for each piece. Sharing costs about 0.1 ms, unless there is one piece.

        So that no answer depends on the threads, the number of pieces must not.
        """
        cdef Py_ssize_t piece
        if pieces > 1 and self._parallel is not None:
            return self._spread(function, task, pieces)
        for piece in range(pieces):
            function(task, piece)
            self.poll()
        return 0

    cdef int _heed(self) except -1 with gil:
        PyErr_CheckSignals()
        if self._stop_if_closed is not None:
            self._stop_if_closed()
        return 0

    cdef int _spread(self, Piece function, void* task, Py_ssize_t pieces) except -1 with gil:
        cdef _Call call = _Call()
        call.function = function
        call.task = task
        self._parallel(call, range(pieces))
        return 0


cdef class _Call:
    """A piece of compiled work, as a function that Python's threads can call."""

    cdef Piece function
    cdef void* task

    def __call__(self, Py_ssize_t piece):
        with nogil:
            self.function(self.task, piece)
