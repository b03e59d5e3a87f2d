"""Penalties, as functions of a block's size. Each formula stands here alone, and Python's classes call it.

A new one defines `terms` and `shrink`. The rest follows from those.
"""

from libc.math cimport INFINITY, copysign, expm1, fabs, log1p, pow, sqrt

from bpiree_dist.core.tuning cimport ROUNDING

import numpy as np

cdef long long LARGEST_BITS = <long long>2046 << 52


cdef class Penalty:
    def __cinit__(self):
        self.is_exact = True

    cdef Terms terms(self, double size, double lam) noexcept nogil:
        """The penalty on a size ≥ 0, with its first two derivatives."""
        return Terms(0.0, 0.0, 0.0)

    cdef double shrink(self, double wish, double step, double lam) noexcept nogil:
        """The prox: the size t ≥ 0 that minimises ½(t − wish)² + step·penalty(t), for a wish ≥ 0."""
        return wish

    cdef double weight(self, double size, double lam) noexcept nogil:
        """Of a block of this size, in a reweighted lasso that stands in for the penalty."""
        return self.terms(size, lam).slope

    cdef double threshold(self, double curvature, double lam) noexcept nogil:
        """A gradient up to which a block with this curvature stays at zero; within 0.03% of the greatest."""
        cdef Bits low, middle, high
        low.whole = 0
        high.whole = LARGEST_BITS
        while high.whole - low.whole > <long long>1 << 40:
            middle.whole = low.whole + (high.whole - low.whole) // 2
            if self.shrink(middle.number, 1.0 / curvature, lam) > 0.0:
                high = middle
            else:
                low = middle
        return low.number * curvature

    cdef double entry_lam(self, double pull, double step) noexcept nogil:
        """The least λ at which a block stays at zero, given its gradient and its inverse curvature."""
        cdef Bits low, middle, high
        low.whole = 0
        high.whole = LARGEST_BITS
        while high.whole - low.whole > 1:
            middle.whole = low.whole + (high.whole - low.whole) // 2
            if self.shrink(pull * step, step, middle.number) > 0.0:
                low = middle
            else:
                high = middle
        return high.number if low.whole else 0.0

    cdef int exact_terms(
        self, const double[::1] sizes, double lam, double[::1] values, double[::1] slopes
    ) except -1 nogil:
        cdef Terms terms
        cdef Py_ssize_t i
        for i in range(sizes.shape[0]):
            terms = self.terms(sizes[i], lam)
            values[i] = terms.value
            slopes[i] = terms.slope
        return 0

    def lam_to_enter(self, double pull, double step):
        return self.entry_lam(pull, step)

    def at_zero(self, double lam):
        """The constant that `evaluate` leaves out."""
        return 0.0

    def evaluate(self, sizes, double lam):
        """The values, less that at zero, and the slopes, for an array of sizes."""
        sizes = np.asarray(sizes, float)
        values = np.empty(sizes.shape)
        slopes = np.empty(sizes.shape)
        self.exact_terms(sizes.ravel(), lam, values.ravel(), slopes.ravel())
        return values, slopes

    def prox(self, v, step, double lam):
        """The minimiser of ½(x − v)² + step·penalty(|x|), entry by entry."""
        v, step = np.broadcast_arrays(np.asarray(v, float), np.asarray(step, float))
        out = v.flatten()
        cdef double[::1] points = out
        cdef const double[::1] steps = step.flatten()
        cdef Py_ssize_t i
        for i in range(points.shape[0]):
            if steps[i] * lam > 0.0:
                points[i] = copysign(self.shrink(fabs(points[i]), steps[i], lam), points[i])
        return out.reshape(v.shape)


cdef class L0(Penalty):
    def __init__(self):
        self.is_flat = True

    cdef Terms terms(self, double size, double lam) noexcept nogil:
        return Terms(lam, 0.0, 0.0) if size > 0.0 else Terms(0.0, INFINITY, -INFINITY)

    cdef double shrink(self, double wish, double step, double lam) noexcept nogil:
        return wish if 0.5 * wish * wish > step * lam else 0.0

    cdef double weight(self, double size, double lam) noexcept nogil:
        """Its slope says nothing, so this is that of a logarithm with the same threshold."""
        return 0.5 * lam / size if size > 0.0 else INFINITY

    cdef double threshold(self, double curvature, double lam) noexcept nogil:
        return 0.9999 * sqrt(2.0 * lam) * sqrt(curvature)

    cdef double entry_lam(self, double pull, double step) noexcept nogil:
        return (1.0 + ROUNDING) * 0.5 * pull * (pull * step)


cdef class L1(Penalty):
    def __init__(self):
        self.is_convex = True

    cdef Terms terms(self, double size, double lam) noexcept nogil:
        return Terms(lam * size, lam, 0.0)

    cdef double shrink(self, double wish, double step, double lam) noexcept nogil:
        return max(wish - step * lam, 0.0)

    cdef double entry_lam(self, double pull, double step) noexcept nogil:
        return pull


cdef class ElasticNet(Penalty):
    cdef double l1_ratio

    def __init__(self, double l1_ratio):
        self.is_convex = True
        self.l1_ratio = l1_ratio

    cdef Terms terms(self, double size, double lam) noexcept nogil:
        cdef double lasso = lam * self.l1_ratio
        cdef double ridge = lam * (1.0 - self.l1_ratio)
        return Terms(size * (lasso + 0.5 * ridge * size), lasso + ridge * size, ridge)

    cdef double shrink(self, double wish, double step, double lam) noexcept nogil:
        return max(wish - step * lam * self.l1_ratio, 0.0) / (1.0 + step * lam * (1.0 - self.l1_ratio))


cdef inline double half_threshold(double wish, double pull) noexcept nogil:
    """The prox of pull·√t, which is wish·v² for the largest root of v³ − v + r/2, or else zero."""
    cdef double r = pull / wish / sqrt(wish)
    cdef double v, residual, slope
    if not r * r < 8.0 / 27.0:
        return 0.0
    v = 1.0 - r * (0.25 + r * (0.075 + r * 0.156))  # within 0.1%, and Halley's steps treble the digits
    for _ in range(2):
        residual = v * (v * v - 1.0) + 0.5 * r
        slope = 3.0 * v * v - 1.0
        v -= residual * slope / (slope * slope - 3.0 * v * residual)
    return wish * v * v


cdef class Lp(Penalty):
    cdef double p, eps

    def __init__(self, double p, double eps):
        self.p = p
        self.eps = eps

    def at_zero(self, double lam):
        return lam * pow(self.eps, self.p)

    cdef Terms terms(self, double size, double lam) noexcept nogil:
        cdef double shifted = size + self.eps
        cdef double value, slope
        if shifted == 0.0:
            return Terms(0.0, INFINITY, -INFINITY)
        # A root is ten times as fast as a power.
        value = lam * (sqrt(shifted) if self.p == 0.5 else pow(shifted, self.p))
        slope = self.p * value / shifted
        if self.eps > 0.0:  # less the value at zero, without losing digits
            value *= -expm1(-self.p * log1p(size / self.eps))
        return Terms(value, slope, (self.p - 1.0) * slope / shifted)

    cdef double shrink(self, double wish, double step, double lam) noexcept nogil:
        """The largest fixed point of reweighting, which Newton's steps reach from above, or else zero."""
        cdef double size = wish
        cdef double fall
        cdef Terms terms
        if self.p == 0.5 and self.eps == 0.0:
            return half_threshold(wish, step * lam)
        for _ in range(60):
            terms = self.terms(size, step * lam)
            fall = (size - wish + terms.slope) / (1.0 + terms.bend)
            size -= fall
            if not (terms.bend > -1.0 and size > 0.0):
                return 0.0
            if fall <= 1e-8 * size:
                break
        return size if size * (wish - 0.5 * size) > self.terms(size, step * lam).value else 0.0

    cdef double threshold(self, double curvature, double lam) noexcept nogil:
        cdef double entering
        if self.eps > 0.0:
            return Penalty.threshold(self, curvature, lam)
        entering = pow(2.0 * lam * (1.0 - self.p) / curvature, 1.0 / (2.0 - self.p))
        return 0.9999 * curvature * entering * (2.0 - self.p) / (2.0 - 2.0 * self.p)

    cdef double entry_lam(self, double pull, double step) noexcept nogil:
        if self.eps > 0.0:
            return Penalty.entry_lam(self, pull, step)
        cdef double entering = pull * step * (2.0 - 2.0 * self.p) / (2.0 - self.p)
        return (1.0 + ROUNDING) * pull * pow(entering, 1.0 - self.p) / (2.0 - self.p)


cdef class Log(Penalty):
    cdef double eps

    def __init__(self, double eps):
        self.eps = eps

    cdef Terms terms(self, double size, double lam) noexcept nogil:
        cdef double slope = lam / (size + self.eps)
        return Terms(lam * log1p(size / self.eps), slope, -slope / (size + self.eps))

    cdef double shrink(self, double wish, double step, double lam) noexcept nogil:
        """The larger root of a quadratic, or else zero."""
        cdef double pull = step * lam
        cdef double root = sqrt((wish + self.eps) * (wish + self.eps) - 4.0 * pull)
        cdef double size
        if wish >= self.eps:
            size = 0.5 * (wish - self.eps + root)
        else:
            size = 2.0 * (wish * self.eps - pull) / (root + self.eps - wish)
        return size if size > 0.0 and size * (wish - 0.5 * size) > pull * log1p(size / self.eps) else 0.0


cdef class MCP(Penalty):
    cdef double gamma

    def __init__(self, double gamma):
        self.gamma = gamma

    cdef Terms terms(self, double size, double lam) noexcept nogil:
        if size >= self.gamma * lam:
            return Terms(0.5 * self.gamma * lam * lam, 0.0, 0.0)
        return Terms(size * (lam - 0.5 * size / self.gamma), lam - size / self.gamma, -1.0 / self.gamma)

    cdef double shrink(self, double wish, double step, double lam) noexcept nogil:
        if step >= self.gamma:  # concave up to gamma·λ, so the threshold is hard
            return wish if wish > lam * sqrt(self.gamma * step) else 0.0
        if wish >= self.gamma * lam:
            return wish
        return max(wish - step * lam, 0.0) / (1.0 - step / self.gamma)


cdef class SCAD(Penalty):
    cdef double gamma

    def __init__(self, double gamma):
        self.gamma = gamma

    cdef Terms terms(self, double size, double lam) noexcept nogil:
        cdef double span = self.gamma - 1.0
        cdef double past = size - lam
        if past <= 0.0:
            return Terms(lam * size, lam, 0.0)
        if size >= self.gamma * lam:
            return Terms(0.5 * (self.gamma + 1.0) * lam * lam, 0.0, 0.0)
        return Terms(lam * size - 0.5 * past * past / span, lam - past / span, -1.0 / span)

    cdef double shrink(self, double wish, double step, double lam) noexcept nogil:
        cdef double soft = max(wish - step * lam, 0.0)
        cdef double low, high, rise, plateau
        if step < self.gamma - 1.0:
            if soft <= lam:
                return soft
            if wish >= self.gamma * lam:
                return wish
            return lam + (soft - lam) / (1.0 - step / (self.gamma - 1.0))
        # Concave between λ and gamma·λ, so the minimum lies to one side of that stretch.
        low = min(soft, lam)
        high = max(wish, self.gamma * lam)
        plateau = 0.5 * lam * (self.gamma + 1.0)  # the penalty's greatest value, over λ
        rise = (high - low) * (0.5 * (high + low) - wish) + step * lam * (plateau - low)
        return high if rise < 0.0 else low


cdef enum:
    NODE_SHIFT = 44  # a size's bits above this number its node, so an octave has 256
    FIRST_NODE = (1023 - 70) << 8
    LAST_NODE = (1023 + 70) << 8


def table_nodes():
    """The sizes at which `Tabulated` wants h."""
    return (np.arange(FIRST_NODE, LAST_NODE + 1, dtype=np.int64) << NODE_SHIFT).view(np.float64)


cdef class Tabulated(Penalty):
    """A user's own λ·h. The prox is that of a table, whose slope is linear between the nodes.

    Args:
        values: h less h(0) at the leading `table_nodes`, as the integral of the slopes.
        slopes: h′ there.
        exact: gives h less h(0), and h′, for an array of sizes.
        level: h(0).
    """

    cdef const double[::1] nodes, values, slopes
    cdef object exact
    cdef double level

    def __init__(self, values, slopes, exact, double level):
        self.is_exact = False
        self.is_convex = slopes[0] == slopes[len(slopes) - 1]
        self.nodes = table_nodes()[:len(values)]
        self.values = values
        self.slopes = slopes
        self.exact = exact
        self.level = level

    def at_zero(self, double lam):
        return lam * self.level

    cdef Terms terms(self, double size, double lam) noexcept nogil:
        cdef Bits bits
        cdef Py_ssize_t node, last = self.nodes.shape[0] - 1
        cdef double past, value, slope, bend = 0.0
        bits.number = size
        node = min((bits.whole >> NODE_SHIFT) - FIRST_NODE, last)
        if node < 0:
            slope = lam * self.values[0] / self.nodes[0]
            return Terms(slope * size, slope, 0.0)
        past = size - self.nodes[node]
        slope = self.slopes[node]
        if node < last:
            bend = (self.slopes[node + 1] - slope) / (self.nodes[node + 1] - self.nodes[node])
        value = self.values[node] + past * (slope + 0.5 * bend * past)
        return Terms(lam * value, lam * (slope + bend * past), lam * bend)

    cdef double shrink(self, double wish, double step, double lam) noexcept nogil:
        """The best of zero and the least and the largest fixed point of reweighting."""
        cdef double best = 0.0, least_cost = 0.0
        cdef double size, fall, cost
        cdef Terms terms
        cdef int side
        for side in range(2):
            size = wish * side
            for _ in range(200):
                terms = self.terms(size, step * lam)
                fall = (size - wish + terms.slope) / (1.0 + terms.bend if terms.bend > -0.9 else 1.0)
                size = max(size - fall, 0.0)
                if size == 0.0 or fabs(fall) <= 1e-13 * size:
                    break
            cost = size * (0.5 * size - wish) + self.terms(size, step * lam).value
            if cost < least_cost:
                best = size
                least_cost = cost
        return best

    cdef int exact_terms(
        self, const double[::1] sizes, double lam, double[::1] values, double[::1] slopes
    ) except -1 nogil:
        if sizes.shape[0]:
            with gil:
                np.asarray(values)[:], np.asarray(slopes)[:] = lam * np.array(self.exact(np.array(sizes)))
        return 0
