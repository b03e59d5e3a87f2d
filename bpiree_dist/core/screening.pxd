from bpiree_dist.core.blocks cimport Blocks
from bpiree_dist.core.columns cimport Columns
from bpiree_dist.core.losses cimport Loss
from bpiree_dist.core.restriction cimport Standing
from bpiree_dist.core.scratch cimport Scratch
from bpiree_dist.core.term cimport Term


cdef struct Floor:
    # Along a block, a move t lifts f at least curvature·t²/(2 + fading·|t|) over its tangent.
    double curvature
    double fading


cdef class Screening:
    cdef Columns columns
    cdef Blocks blocks
    cdef Loss loss
    cdef const Standing* at
    cdef bint is_centred  # whether an intercept follows each move, or the loss ignores a shift of z
    cdef Scratch _hessian
    # For each group: the least share of its diagonal's curvature in its last Hessian; 0 until it has had one.
    cdef double[::1] _shares

    cdef bint may_jump(self, Term term, Py_ssize_t block) noexcept nogil
    cdef int may_jump_by_hessian(self, Term term, Py_ssize_t block) except -1 nogil
    cdef double _direction(self, Py_ssize_t i, double size) noexcept nogil
    cdef Floor _floor_by_diagonal(self, Py_ssize_t block) noexcept nogil
    cdef bint _may_gain(self, Term term, Py_ssize_t block, Floor floor) noexcept nogil
    cdef bint _is_trusted(self, Py_ssize_t block) noexcept nogil
    cdef Floor _floor_along(self, Py_ssize_t task, Py_ssize_t column) noexcept nogil
    cdef double _flexibility(self, Py_ssize_t block, Py_ssize_t task) except? -1 nogil
