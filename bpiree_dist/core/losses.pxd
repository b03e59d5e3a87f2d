from bpiree_dist.core.penalties cimport Terms

cdef enum:
    # How much of f is wanted: the value, that and the gradient, or those and the Hessian's diagonal.
    VALUE, GRADIENT, DIAGONAL
    # Rows that are evaluated together. So few can be summed plainly.
    RUN = 64


cdef struct RunTerms:
    double values[RUN]
    double slopes[RUN]
    double bends[RUN]


cdef class Loss:
    cdef readonly bint is_convex
    cdef readonly bint is_quadratic
    cdef readonly bint joins_tasks
    cdef readonly bint joins_rows
    cdef bint has_terms  # whether f changes as the sum of `terms` at the `margins` does, when one task moves
    cdef readonly double bound  # on the second derivative; 0 if there is none
    cdef readonly double radius  # the distance in z over which the curvature fades

    cdef const double[:, :, ::1] responses  # (problems, tasks, n)
    cdef const double[::1] weights
    cdef const double[::1] floors  # the least that f could be in each problem; NaN if that is not known
    cdef double total_weight
    cdef Py_ssize_t problem
    cdef double magnitude  # the sum of the terms' sizes at the last evaluation, which sets its rounding error

    cdef Terms terms(self, double z, double b, int order) noexcept nogil
    cdef void run_terms(
        self, const double* z, const double* b, Py_ssize_t count, int order, RunTerms* out
    ) noexcept nogil
    cdef void margins(self, const double[:, ::1] z, Py_ssize_t row, double[:, ::1] out) noexcept nogil
    cdef int evaluate(
        self, const double[:, ::1] z, int order, double* value,
        double[:, ::1] gradient, double[:, ::1] diagonal,
    ) except -1 nogil
    cdef int curvature_floor(self, const double[:, ::1] z, double[:, ::1] diagonal) except -1 nogil
    cdef Py_ssize_t coupling_room(self, const double[:, ::1] z) noexcept nogil
    cdef Py_ssize_t coupling(self, const double[:, ::1] z, double[:, ::1] out) except -1 nogil
    cdef double curvature(self, const double[:, ::1] diagonal) noexcept nogil


cdef inline Py_ssize_t runs_in(Py_ssize_t rows) noexcept nogil:
    return (rows + RUN - 1) // RUN


cdef struct Sum:
    double total
    double lost  # by rounding


cdef inline void add_to(Sum* running, double term) noexcept nogil:
    """Kahan's summation: a line search must see a fall in the last digits of a sum over millions of rows."""
    cdef double added = term + running.lost
    cdef double total = running.total + added
    running.lost = added - (total - running.total)
    running.total = total
