cimport cython
from libc.stdint cimport int64_t

from bpiree_dist.core.blocks cimport Blocks
from bpiree_dist.core.penalties cimport Penalty


cdef enum:
    BY_SLOPE = -1  # in place of a margin


cdef struct Tolerance:
    double move  # the largest |Δ|·√curvature of a block at rest
    double gap  # the share of the penalty's slope by which a gradient may be off; infinite unless F is convex
    # What is put down to rounding error, and not held against the gap. It has two units:
    # `Term.allowed_move` and a scan's probes take a move, but `ProxNewton` takes a share of the error, which
    # `measure` estimates at each point and multiplies in.
    double rounding


@cython.final
cdef class Term:
    cdef Blocks blocks
    cdef Penalty penalty
    cdef double lam
    cdef bint is_opening  # λ is infinite: it then holds 0, and every penalised block an infinite factor
    cdef bint is_closed  # no penalised block may leave zero, but by a swap
    cdef double[::1] factor
    cdef double slope_at_zero
    cdef double[::1] reach  # 1/threshold, where the loss has `_curvature`
    cdef double _curvature
    cdef double _knots[2047]  # the penalty's threshold at each power of 2, by exponent; 0 until it is needed
    cdef Py_ssize_t _first_knot, _last_knot
    cdef double[:, ::1] _room
    cdef double[::1] _targets, _zeros  # by coordinate of one block

    cdef void set_lam(self, double lam) noexcept nogil
    cdef void go_to(self, double lam) noexcept nogil
    cdef void reset_factors(self) noexcept nogil
    cdef double threshold(self, Py_ssize_t block, double curvature) noexcept nogil
    cdef double _knot(self, Py_ssize_t exponent) noexcept nogil
    cdef void score(self, const double[::1] gradient, double curvature, double[::1] scores) noexcept nogil
    cdef void _find_reach(self, double curvature) noexcept nogil
    cdef double score_of(self, Py_ssize_t block, const double* gradient, double curvature) noexcept nogil
    cdef double prox(
        self, Py_ssize_t block, const double* x, const double* gradient, double curvature, double margin,
        double* out,
    ) noexcept nogil
    cdef bint enters(self, Py_ssize_t block, const double* gradient, double curvature) noexcept nogil
    cdef double move_of(
        self, Py_ssize_t block, const double* x, const double* gradient, double curvature, bint by_prox
    ) noexcept nogil
    cdef double _best_size(self, double now, double wish, double step, double margin) noexcept nogil
    cdef double _best_capped_size(
        self, double now, double wish, double step, double margin, double cap
    ) noexcept nogil
    cdef double _fit_into_box(
        self, Py_ssize_t block, double now, double share, double step, double margin, double* wishes
    ) noexcept nogil
    cdef double _confined_size(self, Py_ssize_t block, const double* wishes, double share) noexcept nogil
    cdef double allowed_move(self, Py_ssize_t block, double curvature, Tolerance* tolerance) noexcept nogil
    cdef int total(self, const int64_t[::1] blocks, const double[::1] x, double* value) except -1 nogil
    cdef int tilt(self, const int64_t[::1] blocks, const double[::1] x, double[::1] gradient) except -1 nogil
    cdef int _evaluate_exactly(self, const int64_t[::1] blocks, const double[::1] x) except -1 nogil


cdef inline double optimality_of(double move, double excess, double tol) noexcept nogil:
    """The largest move, as a share of the scale; raised above tol where it passes but the gap does not."""
    return max(move, excess * tol) if move <= tol and excess > 1.0 else move
