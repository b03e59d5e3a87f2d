"""Losses: f as a function of z = AX + intercept + offset. Python's classes call these formulas too.

One that is a sum over rows and tasks defines `terms`, and its `radius` if the curvature fades.
"""

from libc.math cimport INFINITY, exp, fabs, log, log1p

from bpiree_dist.core.vectors cimport copy

import numpy as np

cdef extern from "logistic.h":
    void logistic_terms(
        const double* z, const double* b, Py_ssize_t count, double* values, double* slopes, double* bends
    ) noexcept nogil

cdef double NO_CURVATURE = 1e-100  # stands in for 0, by which moves cannot be measured


cdef class Loss:
    """Once it is bound to its data, a loss serves one thread. z is (tasks, n), of the present `problem`."""

    def __cinit__(self):
        self.radius = INFINITY
        self.has_terms = True

    def bind(self, traits, responses, weights, floors):
        """Take the (problems, tasks, n) responses, the row weights, and each problem's infimum of f.

        `traits` is the Python class's object, which says what kind of loss this is.
        """
        self.is_convex = traits.convex
        self.is_quadratic = traits.quadratic
        self.joins_tasks = traits.joins_tasks
        self.joins_rows = traits.joins_rows
        self.bound = traits.curvature or 0.0
        self.responses = responses
        self.weights = weights
        self.floors = floors
        self.total_weight = weights.sum()
        return self

    cdef Terms terms(self, double z, double b, int order) noexcept nogil:
        """One row's loss and its derivatives in z. Those beyond `order` may be left out."""
        return Terms(0.0, 0.0, 0.0)

    cdef void run_terms(
        self, const double* z, const double* b, Py_ssize_t count, int order, RunTerms* out
    ) noexcept nogil:
        """`terms` for at most RUN rows. A loss that gains by taking them together defines this instead."""
        cdef Terms terms
        cdef Py_ssize_t i
        for i in range(count):
            terms = self.terms(z[i], b[i], order)
            out.values[i] = terms.value
            out.slopes[i] = terms.slope
            out.bends[i] = terms.bend

    cdef void margins(self, const double[:, ::1] z, Py_ssize_t row, double[:, ::1] out) noexcept nogil:
        """What `terms` takes in each task of this row, while the other tasks are held fixed."""
        cdef Py_ssize_t task
        for task in range(z.shape[0]):
            out[task, row] = z[task, row]

    cdef int evaluate(
        self, const double[:, ::1] z, int order, double* value,
        double[:, ::1] gradient, double[:, ::1] diagonal,
    ) except -1 nogil:
        """f, which is infinite or NaN where it overflows. The Hessian is the diagonal less any `coupling`."""
        cdef Sum total = Sum(0.0, 0.0)
        cdef double weight, part, magnitude = 0.0
        cdef const double* responses
        cdef RunTerms run
        cdef Py_ssize_t task, piece, first, count, k, i
        for task in range(z.shape[0]):
            for piece in range(runs_in(z.shape[1])):
                first = piece * RUN
                count = min(<Py_ssize_t>RUN, z.shape[1] - first)
                responses = &self.responses[self.problem, task, first]
                self.run_terms(&z[task, first], responses, count, order, &run)
                part = 0.0
                for k in range(count):
                    i = first + k
                    weight = self.weights[i]
                    if not weight > 0.0:  # a row that is left out may overflow
                        run.values[k] = run.slopes[k] = run.bends[k] = 0.0
                    part += weight * run.values[k]
                    magnitude += weight * (fabs(run.values[k]) + fabs(run.slopes[k] * z[task, i]))
                    if order >= GRADIENT:
                        gradient[task, i] = weight * run.slopes[k]
                    if order >= DIAGONAL:
                        diagonal[task, i] = weight * run.bends[k]
                add_to(&total, part)
        value[0] = total.total
        self.magnitude = magnitude
        return 0

    cdef int curvature_floor(self, const double[:, ::1] z, double[:, ::1] diagonal) except -1 nogil:
        """Turn the diagonal at z into c, so that a move u lifts f Σ c·u²/(2 + |u|/radius) over its tangent.

        Under a nonconvex loss that is only an estimate: the rows that curve down take from all the others
        alike.
        """
        cdef Py_ssize_t task, i
        cdef double up, down
        for task in range(z.shape[0]):
            up = down = 0.0
            for i in range(z.shape[1]):
                up += max(diagonal[task, i], 0.0)
                down += max(-diagonal[task, i], 0.0)
            for i in range(z.shape[1]):
                diagonal[task, i] = max(diagonal[task, i], 0.0) * (1.0 - down / up if down < up else 0.0)
        return 0

    cdef Py_ssize_t coupling(self, const double[:, ::1] z, double[:, ::1] out) except -1 nogil:
        """Where rows are joined, vectors V such that the Hessian is at most the diagonal less VᵀV.

        Where tasks are, a V shaped like z, whose column v gives that row's Hessian: its diagonal less vvᵀ.
        Returns the number of vectors.
        """
        return 0

    cdef double curvature(self, const double[:, ::1] diagonal) noexcept nogil:
        """By which moves are measured: the bound, or where there is none, the mean of the diagonal."""
        cdef double total, largest = NO_CURVATURE
        cdef Py_ssize_t task, i
        if self.bound:
            return self.bound
        for task in range(diagonal.shape[0]):
            total = 0.0
            for i in range(diagonal.shape[1]):
                total += fabs(diagonal[task, i])
            largest = max(largest, total / self.total_weight)
        return largest

    def entrywise(self, z, b, int order):
        """Each entry's loss, or its first or second derivative."""
        out = np.empty(np.broadcast(z, b).shape)
        given = np.empty_like(out)
        out[...] = z
        given[...] = b
        cdef const double[::1] responses = given.ravel()
        cdef double[::1] results = out.ravel()
        cdef RunTerms run
        cdef const double* wanted = &run.values[0]
        cdef Py_ssize_t piece, first, count
        if order > VALUE:
            wanted = &run.slopes[0] if order == GRADIENT else &run.bends[0]
        with nogil:
            for piece in range(runs_in(results.shape[0])):
                first = piece * RUN
                count = min(<Py_ssize_t>RUN, results.shape[0] - first)
                self.run_terms(&results[first], &responses[first], count, order, &run)
                copy(&results[first], wanted, count)
        return out

    cdef Py_ssize_t coupling_room(self, const double[:, ::1] z) noexcept nogil:
        """How many vectors `coupling` is given: one for each task, or for the rows about 8 MB of them."""
        cdef Py_ssize_t n = z.shape[1]
        return z.shape[0] if self.joins_tasks else min(max((1 << 20) // n, 16), n + 1, 256)

    def coupling_at(self, const double[:, ::1] z):
        """The vectors of `coupling`."""
        out = np.empty((self.coupling_room(z), z.shape[1]))
        return out[:self.coupling(z, out)]

    def at(self, const double[:, :, ::1] z, int order):
        """f at each point, its gradients and its diagonals. The points take the problems in turn."""
        values = np.empty(z.shape[0])
        derivatives = np.empty((2, z.shape[0] if order else 1, z.shape[1], z.shape[2]))
        cdef double[::1] totals = values
        cdef double[:, :, :, ::1] out = derivatives
        cdef Py_ssize_t point, place
        with nogil:
            for point in range(z.shape[0]):
                self.problem = point % self.responses.shape[0]
                place = point if order else 0
                self.evaluate(z[point], order, &totals[point], out[0, place], out[1, place])
        return values, derivatives[0], derivatives[1]


cdef class Squared(Loss):
    cdef Terms terms(self, double z, double b, int order) noexcept nogil:
        return Terms(0.5 * (z - b) * (z - b), z - b, 1.0)


cdef class Logistic(Loss):
    """The classes are −1 and +1."""

    def __init__(self):
        self.radius = 1.0

    cdef void run_terms(
        self, const double* z, const double* b, Py_ssize_t count, int order, RunTerms* out
    ) noexcept nogil:
        logistic_terms(z, b, count, out.values, out.slopes, out.bends)


cdef class Poisson(Loss):
    def __init__(self):
        self.radius = 1.0

    cdef Terms terms(self, double z, double b, int order) noexcept nogil:
        cdef double mean = exp(z)
        return Terms(mean - b * z, mean - b, mean)


cdef class Huber(Loss):
    def __init__(self, double delta):
        self.radius = delta

    cdef Terms terms(self, double z, double b, int order) noexcept nogil:
        cdef double slope = max(-self.radius, min(z - b, self.radius))
        return Terms(slope * (z - b - 0.5 * slope), slope, fabs(z - b) <= self.radius)

    cdef int curvature_floor(self, const double[:, ::1] z, double[:, ::1] diagonal) except -1 nogil:
        """A residual near delta is about to lose its curvature."""
        cdef Py_ssize_t task, i
        cdef double distance
        for task in range(z.shape[0]):
            for i in range(z.shape[1]):
                distance = fabs(z[task, i] - self.responses[self.problem, task, i])
                diagonal[task, i] *= 1.0 - distance / self.radius
        return 0


cdef class Cauchy(Loss):
    def __init__(self, double scale):
        self.radius = scale

    cdef Terms terms(self, double z, double b, int order) noexcept nogil:
        cdef double square = ((z - b) / self.radius) ** 2
        cdef double trust = 1.0 / (1.0 + square)
        return Terms(0.5 * self.radius**2 * log1p(square), (z - b) * trust, (1.0 - square) * trust * trust)


cdef inline double softmax(
    const double[:, ::1] z, Py_ssize_t row, double[:, ::1] out, Py_ssize_t* top
) noexcept nogil:
    """Fill in the row's probabilities, and its likeliest class. Returns −log of that one's probability."""
    cdef double others = 0.0
    cdef Py_ssize_t task
    top[0] = 0
    for task in range(z.shape[0]):
        if z[task, row] > z[top[0], row]:
            top[0] = task
    for task in range(z.shape[0]):
        out[task, row] = 1.0 if task == top[0] else exp(z[task, row] - z[top[0], row])
        others += 0.0 if task == top[0] else out[task, row]
    for task in range(z.shape[0]):
        out[task, row] /= 1.0 + others
    return log1p(others)


def log_probabilities(const double[:, :, ::1] z):
    """Of each class, for a stack of (classes, n) predictions."""
    logs = np.empty((z.shape[0], z.shape[1], z.shape[2]))
    cdef double[:, :, ::1] out = logs
    cdef const double[:, ::1] given
    cdef double[:, ::1] own
    cdef Py_ssize_t point, i, task, top
    cdef double spread
    for point in range(z.shape[0]):
        given = z[point]
        own = out[point]
        for i in range(z.shape[2]):
            spread = softmax(given, i, own, &top)
            for task in range(z.shape[1]):
                own[task, i] = given[task, i] - given[top, i] - spread
    return logs


cdef class Multinomial(Loss):
    """Each class is a task, coded 0 and 1. One class against the rest is a logistic loss."""

    def __init__(self):
        self.radius = 1.0

    cdef void run_terms(
        self, const double* z, const double* b, Py_ssize_t count, int order, RunTerms* out
    ) noexcept nogil:
        logistic_terms(z, b, count, out.values, out.slopes, out.bends)

    cdef void margins(self, const double[:, ::1] z, Py_ssize_t row, double[:, ::1] out) noexcept nogil:
        """The log-odds of each class. The likeliest one's rivals may all underflow beside it."""
        cdef Py_ssize_t task, top
        cdef double spread = softmax(z, row, out, &top)
        cdef double second = -INFINITY, rivals = 0.0
        for task in range(z.shape[0]):
            if task != top:
                out[task, row] = z[task, row] - z[top, row] - spread - log1p(-out[task, row])
                second = max(second, z[task, row])
        for task in range(z.shape[0]):
            if task != top:
                rivals += exp(z[task, row] - second)
        out[top, row] = z[top, row] - second - log(rivals)

    cdef int evaluate(
        self, const double[:, ::1] z, int order, double* value,
        double[:, ::1] gradient, double[:, ::1] diagonal,
    ) except -1 nogil:
        """The diagonal is weight·probability. `gradient` is needed as room, whatever the order."""
        cdef Sum total = Sum(0.0, 0.0)
        cdef double weight, spread, magnitude = 0.0
        cdef Py_ssize_t task, top, i
        for i in range(z.shape[1]):
            weight = self.weights[i]
            spread = softmax(z, i, gradient, &top)
            for task in range(z.shape[0]):
                if self.responses[self.problem, task, i]:
                    add_to(&total, weight * (spread + (z[top, i] - z[task, i])))
            for task in range(z.shape[0]):
                gradient[task, i] *= weight
                if order >= DIAGONAL:
                    diagonal[task, i] = gradient[task, i]
                gradient[task, i] -= weight * self.responses[self.problem, task, i]
                magnitude += fabs(gradient[task, i] * z[task, i])
        value[0] = total.total
        self.magnitude = magnitude + total.total
        return 0

    cdef int curvature_floor(self, const double[:, ::1] z, double[:, ::1] diagonal) except -1 nogil:
        cdef Py_ssize_t task, i
        for task in range(z.shape[0]):
            for i in range(z.shape[1]):
                if self.weights[i] > 0.0:
                    diagonal[task, i] *= max(1.0 - diagonal[task, i] / self.weights[i], 0.0)
        return 0

    cdef Py_ssize_t coupling(self, const double[:, ::1] z, double[:, ::1] out) except -1 nogil:
        cdef double value
        cdef Py_ssize_t task, i
        self.evaluate(z, GRADIENT, &value, out, out)
        for task in range(z.shape[0]):
            for i in range(z.shape[1]):
                if self.weights[i] > 0.0:  # from the gradient to √weight·probability
                    out[task, i] += self.weights[i] * self.responses[self.problem, task, i]
                    out[task, i] /= self.weights[i] ** 0.5
        return z.shape[0]


cdef class Own(Loss):
    """A user's loss in NumPy. `function(problem, z, order)` gives f, its gradient and its diagonal."""

    cdef object function
    cdef double squared_slopes  # their weighted sum, at the last evaluation that gave them

    def __init__(self, function):
        self.function = function
        self.has_terms = False

    cdef int evaluate(
        self, const double[:, ::1] z, int order, double* value,
        double[:, ::1] gradient, double[:, ::1] diagonal,
    ) except -1 nogil:
        with gil:
            value[0], self.magnitude, slopes, bends = self.function(self.problem, np.asarray(z), order)
            if order >= GRADIENT:
                np.asarray(gradient)[:] = slopes
                weights = np.asarray(self.weights)
                self.squared_slopes = (np.square(slopes) / np.where(weights > 0, weights, np.inf)).sum()
            if order >= DIAGONAL:
                np.asarray(diagonal)[:] = bends
        return 0

    cdef double curvature(self, const double[:, ::1] diagonal) noexcept nogil:
        """Where the loss is straight, that at which Newton's step would promise all of it."""
        cdef double mean = Loss.curvature(self, diagonal)
        if mean > NO_CURVATURE or not self.magnitude > 0.0:
            return mean
        return max(self.squared_slopes / (2 * self.magnitude), mean)

    cdef int curvature_floor(self, const double[:, ::1] z, double[:, ::1] diagonal) except -1 nogil:
        """Nothing is known of how the curvature fades, so this is an estimate."""
        cdef Py_ssize_t task, i
        for task in range(z.shape[0]):
            for i in range(z.shape[1]):
                diagonal[task, i] = 0.5 * max(diagonal[task, i], 0.0)
        return 0
