from bpiree_dist.core.active_set cimport ActiveSet
from bpiree_dist.core.scratch cimport Scratch


cdef class Anderson:
    cdef ActiveSet active
    cdef Py_ssize_t count  # steps since the model or the support last changed
    cdef Scratch _steps, _ends, _points  # by step: its change of z, and z and the active x after it

    cdef int before_step(self) except -1 nogil
    cdef int after_step(self, double[::1] change) except -1 nogil
    cdef bint _mix(self, Py_ssize_t count, double* shares) noexcept nogil
