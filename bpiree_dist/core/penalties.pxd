cdef struct Terms:
    double value  # less that at zero
    double slope
    double bend  # the second derivative


cdef class Penalty:
    cdef readonly bint is_convex
    cdef readonly bint is_flat  # every size but zero costs the same, so λ only chooses among supports
    # Whether `terms` is the penalty itself. Otherwise it is close, and `exact_terms` has the last word.
    cdef readonly bint is_exact

    cdef Terms terms(self, double size, double lam) noexcept nogil
    cdef double shrink(self, double wish, double step, double lam) noexcept nogil
    cdef double weight(self, double size, double lam) noexcept nogil
    cdef double threshold(self, double curvature, double lam) noexcept nogil
    cdef double entry_lam(self, double pull, double step) noexcept nogil
    cdef int exact_terms(
        self, const double[::1] sizes, double lam, double[::1] values, double[::1] slopes
    ) except -1 nogil


cdef class L1(Penalty):
    pass


cdef union Bits:
    # Positive numbers order as their bits do, so a bisection on the bits covers every scale.
    double number
    long long whole
