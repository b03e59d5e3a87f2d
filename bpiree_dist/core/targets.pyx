"""What a fit may be asked for in place of λ. As λ falls, its points cross the target."""

from libc.math cimport log

from bpiree_dist.core.tuning cimport CAP_RESOLUTION, CONVEX_RESOLUTION, NONCONVEX_RESOLUTION


cdef class Target:
    cdef void begin(self, Py_ssize_t fit) noexcept nogil:
        """Turn to another fit."""

    cdef double miss(self, Term term) except? -1 nogil:
        """Roughly how far log λ lies above the crossing, at the present point. Its sign is exact."""
        return 0.0


cdef class NoiseTarget(Target):
    """The largest λ whose residual has at most a given root mean square. `levels` has each fit's."""

    def __init__(self, Datafit datafit, levels, bint is_convex):
        self.answers_below = True
        self.resolution = CONVEX_RESOLUTION if is_convex else NONCONVEX_RESOLUTION
        self._datafit = datafit
        self._levels = levels

    cdef void begin(self, Py_ssize_t fit) noexcept nogil:
        cdef double entries = self._datafit.loss.total_weight * self._datafit.blocks.n_tasks
        self._squares = entries * self._levels[fit] ** 2 * (1.0 - 1e-9)  # so that it holds however rounded

    cdef double miss(self, Term term) except? -1 nogil:
        cdef Py_ssize_t task, i
        cdef const double* responses
        cdef double squares = 0.0
        if self._datafit.loss.is_quadratic:
            squares = 2.0 * self._datafit.loss_alone()
        else:
            self._datafit.find_z()
            for task in range(self._datafit.z.shape[0]):
                responses = &self._datafit.loss.responses[self._datafit.loss.problem, task, 0]
                for i in range(self._datafit.z.shape[1]):
                    squares += self._datafit.loss.weights[i] * (self._datafit.z[task, i] - responses[i]) ** 2
        return log(max(squares / self._squares, 1e-300))


cdef class SizeTarget(Target):
    """At most so many blocks. `sizes` has each fit's number.

    A convex penalty lets blocks in one by one, so the answer is its own, at the last λ before too many enter.
    Any other may let in several at once. So its answer is at the first λ where the cap holds some back.
    """

    def __init__(self, Cap cap, sizes, bint is_convex):
        self.answers_below = self.takes_any = not is_convex
        self.resolution = CONVEX_RESOLUTION if is_convex else CAP_RESOLUTION
        self._cap = cap
        self._sizes = sizes

    cdef void begin(self, Py_ssize_t fit) noexcept nogil:
        self._cap.most = <Py_ssize_t>self._sizes[fit]

    cdef double miss(self, Term term) except? -1 nogil:
        """A count does not tell how far off the crossing is. A trimmed support may have lost too many."""
        cdef Py_ssize_t count = self._cap.largest_count()
        cdef bint has_crossed = count > self._cap.most or (count == self._cap.most and term.is_closed)
        return -CAP_RESOLUTION if has_crossed else CAP_RESOLUTION
