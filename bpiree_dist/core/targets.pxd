from bpiree_dist.core.cap cimport Cap
from bpiree_dist.core.datafit cimport Datafit
from bpiree_dist.core.term cimport Term


cdef class Target:
    cdef bint answers_below  # whether the answer is the highest λ below the crossing, or the lowest above
    cdef bint takes_any  # whether any λ below the crossing will do
    cdef double resolution  # of log λ

    cdef void begin(self, Py_ssize_t fit) noexcept nogil
    cdef double miss(self, Term term) except? -1 nogil


cdef class NoiseTarget(Target):
    cdef Datafit _datafit
    cdef const double[::1] _levels
    cdef double _squares  # the most that the residual may have


cdef class SizeTarget(Target):
    cdef Cap _cap
    cdef const double[::1] _sizes
