"""The penalty's part of F on some blocks, Σ factor·penalty(‖block‖), and how far each block is from rest."""

cimport cython
from libc.math cimport INFINITY, copysign, fabs, sqrt

from bpiree_dist.core.blocks cimport pull_of, size_of
from bpiree_dist.core.penalties cimport Bits
from bpiree_dist.core.tuning cimport JUMP_MARGIN, ROUNDING

import numpy as np

cdef enum:
    # A positive float64 is 2^(exponent − BIAS) times a number in [1, 2). Its bits hold the exponent above
    # those of that number, and reading them is far quicker than frexp and ldexp.
    FRACTION_BITS = 52
    BIAS = 1023


cdef inline Py_ssize_t exponent_of(double number) noexcept nogil:
    """Kept to where the power of 2, its double and its inverse are all normal numbers."""
    cdef Bits bits
    bits.number = number
    cdef Py_ssize_t exponent = bits.whole >> FRACTION_BITS
    return min(max(exponent, 1), <Py_ssize_t>(2 * BIAS - 2))


cdef inline double power_of_2(Py_ssize_t exponent) noexcept nogil:
    """2^(exponent − BIAS)."""
    cdef Bits bits
    bits.whole = <long long>exponent << FRACTION_BITS
    return bits.number


@cython.final
cdef class Term:
    """An infinite factor holds a block at zero. Whoever changes the factors calls `set_lam` afterwards."""

    def __init__(self, Blocks blocks, Penalty penalty):
        self.blocks = blocks
        self.penalty = penalty
        self.factor = np.array(blocks.factor)
        self.reach = np.empty(blocks.count)
        if not penalty.is_exact:
            self._room = np.empty((3, blocks.count))

    cdef void set_lam(self, double lam) noexcept nogil:
        cdef Py_ssize_t knot
        if lam != self.lam:
            for knot in range(self._first_knot, self._last_knot + 1):
                self._knots[knot] = 0.0
            self._first_knot = 2046
            self._last_knot = 0
        self.lam = lam
        self.slope_at_zero = self.penalty.terms(0.0, lam).slope if lam > 0.0 else 0.0
        self._curvature = 0.0

    cdef void go_to(self, double lam) noexcept nogil:
        """Another λ, under the blocks' own factors."""
        cdef bint resets = lam == 0.0 or self.lam == 0.0
        if lam != self.lam:
            self.set_lam(lam)
        if resets:
            self.reset_factors()

    cdef void reset_factors(self) noexcept nogil:
        """To the blocks' own. At λ = 0 only what has no penalty is fitted."""
        cdef Py_ssize_t block
        for block in range(self.blocks.count):
            self.factor[block] = self.blocks.factor[block]
            if self.lam == 0.0 and self.factor[block] > 0.0:
                self.factor[block] = INFINITY
        self._curvature = 0.0

    cdef double threshold(self, Py_ssize_t block, double curvature) noexcept nogil:
        """A gradient up to which the block surely stays at zero; within 2% of the greatest.

        It is concave in curvature/factor, so its chords between powers of 2 lie below it.
        """
        cdef double factor = self.factor[block]
        cdef Py_ssize_t exponent
        cdef double ratio, below, above, along
        if not (curvature > 0.0 and factor < INFINITY):
            return INFINITY
        if self.penalty.is_convex or factor * self.lam == 0.0:
            return factor * self.slope_at_zero if factor > 0.0 else 0.0
        ratio = curvature / factor
        exponent = exponent_of(ratio)
        below = self._knots[exponent] or self._knot(exponent)
        above = self._knots[exponent + 1] or self._knot(exponent + 1)
        along = ratio * power_of_2(2 * BIAS - exponent) - 1.0  # the ratio over the power below it, less 1
        return factor * (below + along * (above - below))

    cdef double _knot(self, Py_ssize_t exponent) noexcept nogil:
        """Find the penalty's threshold at this power of 2, and keep it until λ changes."""
        self._knots[exponent] = self.penalty.threshold(power_of_2(exponent), self.lam)
        self._first_knot = min(self._first_knot, exponent)
        self._last_knot = max(self._last_knot, exponent)
        return self._knots[exponent]

    cdef void score(self, const double[::1] gradient, double curvature, double[::1] scores) noexcept nogil:
        """The share of its threshold that each block's gradient has reached, were the block at zero."""
        cdef Py_ssize_t block, start, stop
        if curvature != self._curvature:
            self._find_reach(curvature)
        if self.blocks.is_plain:
            for block in range(self.blocks.count):
                scores[block] = fabs(gradient[block]) * self.reach[block]
            return
        for block in range(self.blocks.count):
            start = self.blocks.starts[block]
            stop = self.blocks.starts[block + 1]
            scores[block] = self.reach[block] * pull_of(&gradient[0], start, stop, self.blocks.lower[block])

    cdef void _find_reach(self, double curvature) noexcept nogil:
        """Standardised columns differ by rounding alone, so a run of like blocks shares one threshold."""
        cdef Py_ssize_t block
        cdef double reach = 0.0, factor = -1.0, norm = 0.0
        self._curvature = curvature
        for block in range(self.blocks.count):
            if self.factor[block] != factor or fabs(self.blocks.norm[block] - norm) > ROUNDING * norm:
                factor = self.factor[block]
                norm = self.blocks.norm[block]
                reach = 1.0 / (self.threshold(block, curvature * norm) + 1e-200)
            self.reach[block] = reach

    cdef double score_of(self, Py_ssize_t block, const double* gradient, double curvature) noexcept nogil:
        """As `score`, for one block."""
        cdef Py_ssize_t start = self.blocks.starts[block], stop = self.blocks.starts[block + 1]
        cdef double pull = pull_of(gradient, start, stop, self.blocks.lower[block])
        return pull / (self.threshold(block, curvature * self.blocks.norm[block]) + 1e-200)

    cdef double best_size(
        self, Py_ssize_t block, double now, double wish, double curvature, double margin
    ) noexcept nogil:
        """The prox of a block that has the size `now`, and would have the size `wish` without its penalty.

        A jump to or from zero must gain `margin` times its square.
        """
        cdef double step = self.factor[block] / curvature
        cdef double size, far, gain
        if step == INFINITY:
            return 0.0
        if step * self.lam == 0.0:
            return wish
        size = self.penalty.shrink(wish, step, self.lam)
        if (size == 0.0) != (now == 0.0) and wish > 0.0 and not self.penalty.is_convex:
            far = size + now
            gain = far * (wish - 0.5 * far) - step * self.penalty.terms(far, self.lam).value  # over zero
            if (gain if now == 0.0 else -gain) < margin * far * far:
                return now
        return size

    cdef double move_of(
        self, Py_ssize_t block, const double* x, const double* gradient, double curvature, bint by_prox
    ) noexcept nogil:
        """|Δ|·√curvature for the block's best move alone, where the loss has this curvature along it.

        Where that is F's own, the block moves `by_prox`. Otherwise it takes the reweighted step.
        """
        cdef Py_ssize_t i, start = self.blocks.starts[block], stop = self.blocks.starts[block + 1]
        cdef double lower = self.blocks.lower[block], factor = self.factor[block]
        cdef double now = size_of(x, start, stop)
        cdef double size, shrinkage, wish, target, square = 0.0
        if curvature == 0.0 or factor == INFINITY:
            return 0.0
        cdef double step = 1.0 / curvature
        if stop == start + 1:
            target = max(lower, x[start] - step * gradient[start])
            size = self._moved_size(block, now, fabs(target), curvature, by_prox)
            square = (copysign(size, target) - x[start]) ** 2
            return sqrt(square * curvature) if fabs(gradient[start]) < INFINITY else INFINITY
        for i in range(start, stop):
            square += max(lower, x[i] - step * gradient[i]) ** 2
        wish = sqrt(square)
        size = self._moved_size(block, now, wish, curvature, by_prox)
        shrinkage = size / wish if wish > 0.0 else 0.0
        square = 0.0
        for i in range(start, stop):
            square += (shrinkage * max(lower, x[i] - step * gradient[i]) - x[i]) ** 2
            if not fabs(gradient[i]) < INFINITY:  # a NaN fails every test, and would pass for rest
                return INFINITY
        return sqrt(square * curvature)

    cdef double _moved_size(
        self, Py_ssize_t block, double now, double wish, double curvature, bint by_prox
    ) noexcept nogil:
        cdef double factor = self.factor[block]
        if by_prox or factor * self.lam == 0.0:
            return self.best_size(block, now, wish, curvature, 10 * JUMP_MARGIN)
        return max(wish - factor / curvature * self.penalty.terms(now, self.lam).slope, 0.0)

    cdef double allowed_move(self, Py_ssize_t block, double curvature, Tolerance* tolerance) noexcept nogil:
        """The largest that leaves the block at rest.

        Small moves alone prove little: one heavy row makes every move small. But if F is convex and each
        gradient is within a share η of the penalty's slope of balancing it, then F is within 2η·(F − floor)
        of its minimum, since the penalty at either point is at most F − floor.
        """
        cdef double slope = self.factor[block] * self.slope_at_zero
        if tolerance.gap == INFINITY or not 0.0 < slope < INFINITY:
            return tolerance.move
        return min(tolerance.move, max(tolerance.gap * slope / sqrt(curvature), tolerance.rounding))

    cdef int total(self, const int64_t[::1] blocks, const double[::1] x, double* value) except -1 nogil:
        """Over these blocks."""
        cdef Py_ssize_t place, block
        cdef double size
        value[0] = 0.0
        if not self.penalty.is_exact:
            self._evaluate_exactly(blocks, x)
        for place in range(blocks.shape[0]):
            block = blocks[place]
            size = size_of(&x[0], self.blocks.starts[block], self.blocks.starts[block + 1])
            if size == 0.0 or self.factor[block] * self.lam == 0.0:
                continue
            if self.penalty.is_exact:
                value[0] += self.factor[block] * self.penalty.terms(size, self.lam).value
            else:
                value[0] += self.factor[block] * self._room[1, place]
        return 0

    cdef int tilt(self, const int64_t[::1] blocks, const double[::1] x, double[::1] gradient) except -1 nogil:
        """Add to the gradient of f that of what a table misses of the penalty, so that rest is exact."""
        cdef Py_ssize_t place, block, i
        cdef double size, tabulated, missed
        self._evaluate_exactly(blocks, x)
        for place in range(blocks.shape[0]):
            block = blocks[place]
            size = self._room[0, place]
            if size > 0.0 and self.factor[block] < INFINITY:
                tabulated = self.penalty.terms(size, self.lam).slope
                missed = self.factor[block] * (self._room[2, place] - tabulated)
                for i in range(self.blocks.starts[block], self.blocks.starts[block + 1]):
                    gradient[i] += missed * x[i] / size
        return 0

    cdef int _evaluate_exactly(self, const int64_t[::1] blocks, const double[::1] x) except -1 nogil:
        """Leave the blocks' sizes, values and slopes in the room."""
        cdef Py_ssize_t place, block, count = blocks.shape[0]
        for place in range(count):
            block = blocks[place]
            self._room[0, place] = size_of(&x[0], self.blocks.starts[block], self.blocks.starts[block + 1])
        return self.penalty.exact_terms(
            self._room[0, :count], self.lam, self._room[1, :count], self._room[2, :count]
        )
