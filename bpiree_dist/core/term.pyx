"""The penalty's part of F on some blocks, Σ factor·penalty(‖block‖), and how far each block is from rest."""

cimport cython
from libc.math cimport INFINITY, copysign, fabs, sqrt

from bpiree_dist.core.blocks cimport confined, curvature_of, pull_of, size_of, unless_barred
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


cdef inline double threshold_of(Term term, double factor, double curvature) noexcept nogil:
    """It is concave in curvature/factor, so its chords between powers of 2 lie below it."""
    cdef Py_ssize_t exponent
    cdef double ratio, below, above, along
    if not (curvature > 0.0 and factor < INFINITY):
        return INFINITY
    if factor == 0.0:
        return 0.0
    if factor * term.lam == 0.0:  # all but zero, so that scores still rank the blocks by their moves
        return 1e-100 * sqrt(curvature)
    if term.penalty.is_convex:
        return factor * term.slope_at_zero

    ratio = curvature / factor
    exponent = exponent_of(ratio)
    below = term._knots[exponent] or term._knot(exponent)
    above = term._knots[exponent + 1] or term._knot(exponent + 1)
    along = ratio * power_of_2(2 * BIAS - exponent) - 1.0  # the ratio over the power below it, less 1
    return factor * (below + along * (above - below))


@cython.final
cdef class Term:
    """An infinite factor holds a block at zero. Whoever changes the factors calls `set_lam` afterwards."""

    def __init__(self, Blocks blocks, Penalty penalty):
        self.blocks = blocks
        self.penalty = penalty
        self.factor = np.array(blocks.factor)
        self.reach = np.empty(blocks.count)
        self._targets, self._zeros = np.zeros((2, blocks.largest_group * blocks.tasks_each))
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
        """Another λ, under the blocks' own factors. Where it is infinite, only what has no penalty moves."""
        cdef bint opens = lam == INFINITY
        if opens != self.is_opening:
            self.is_opening = opens
            self.reset_factors()
        if opens:
            lam = 0.0
        if lam != self.lam:
            self.set_lam(lam)

    cdef void reset_factors(self) noexcept nogil:
        """To the blocks' own."""
        cdef Py_ssize_t block
        for block in range(self.blocks.count):
            self.factor[block] = self.blocks.factor[block]
            if self.is_opening and self.factor[block] > 0.0:
                self.factor[block] = INFINITY
        self._curvature = 0.0

    cdef double threshold(self, Py_ssize_t block, double curvature) noexcept nogil:
        """A gradient up to which the block surely stays at zero; within 2% of the greatest."""
        return threshold_of(self, self.factor[block], curvature)

    cdef double _knot(self, Py_ssize_t exponent) noexcept nogil:
        """Find the penalty's threshold at this power of 2, and keep it until λ changes."""
        self._knots[exponent] = self.penalty.threshold(power_of_2(exponent), self.lam)
        self._first_knot = min(self._first_knot, exponent)
        self._last_knot = max(self._last_knot, exponent)
        return self._knots[exponent]

    cdef void score(self, const double[::1] gradient, double curvature, double[::1] scores) noexcept nogil:
        """The share of its threshold that each block's gradient has reached, were the block at zero."""
        cdef Py_ssize_t block, count = self.blocks.count
        cdef const double* lower = &self.blocks.lower[0]
        cdef const double* upper = &self.blocks.upper[0]
        cdef const double* slopes = &gradient[0]
        cdef const double* reach = &self.reach[0]
        cdef double* out = &scores[0]
        if curvature != self._curvature:
            self._find_reach(curvature)
        if not self.blocks.are_entries:
            for block in range(count):
                out[block] = reach[block] * pull_of(self.blocks, block, slopes + self.blocks.starts[block])
        elif self.blocks.is_bounded:
            for block in range(count):
                out[block] = reach[block] * fabs(unless_barred(-slopes[block], lower[block], upper[block]))
        else:
            for block in range(count):
                out[block] = reach[block] * fabs(slopes[block])

    cdef void _find_reach(self, double curvature) noexcept nogil:
        """A run of like blocks shares one threshold. Standardised columns differ by rounding alone."""
        cdef Py_ssize_t block
        cdef const double* factors = &self.factor[0]
        cdef double* out = &self.reach[0]
        cdef double own, reach = 0.0, factor = -1.0, last = 0.0
        cdef bint heeds_curvature = self.lam == 0.0 or not self.penalty.is_convex
        self._curvature = curvature
        for block in range(self.blocks.count):
            own = curvature_of(self.blocks, block, curvature)
            if not heeds_curvature:
                own = own > 0.0
            if factors[block] != factor or fabs(own - last) > ROUNDING * last:
                factor = factors[block]
                last = own
                reach = 1.0 / (threshold_of(self, factor, own) + 1e-200)
            out[block] = reach

    cdef double score_of(self, Py_ssize_t block, const double* gradient, double curvature) noexcept nogil:
        """As `score`, for one block."""
        cdef double pull = pull_of(self.blocks, block, gradient + self.blocks.starts[block])
        return pull / (self.threshold(block, curvature_of(self.blocks, block, curvature)) + 1e-200)

    cdef double prox(
        self, Py_ssize_t block, const double* x, const double* gradient, double curvature, double margin,
        double* out,
    ) noexcept nogil:
        """Put in `out` the block's best values within its bounds, where f has this curvature along it.

        The pointers are at the block's own first coordinate. A jump to or from zero must gain `margin` times
        its square; `BY_SLOPE` asks for the reweighted step instead. Returns the new size.
        """
        cdef Py_ssize_t i, start = self.blocks.starts[block], length = self.blocks.starts[block + 1] - start
        cdef const double* lower = &self.blocks.lower[start]
        cdef const double* upper = &self.blocks.upper[start]
        cdef double now = size_of(x, 0, length), step = self.factor[block] / curvature
        cdef double wish, size, cap, share
        for i in range(length):
            out[i] = unless_barred(x[i] - gradient[i] / curvature, lower[i], upper[i])
        wish = size_of(out, 0, length)
        size = self._best_size(now, wish, step, margin) if wish > 0.0 else 0.0
        if length == 1:
            cap = upper[0] if out[0] > 0.0 else -lower[0]
            if size > cap:
                size = self._best_capped_size(now, wish, step, margin, cap)
            out[0] = copysign(size, out[0]) if size > 0.0 else 0.0
            return size
        share = size / wish if size > 0.0 else 0.0
        if self.blocks.is_boxed and self._confined_size(block, out, share) < (1.0 - ROUNDING) * size:
            share = self._fit_into_box(block, now, share, step, margin, out)
            size = self._confined_size(block, out, share)
        for i in range(length):
            out[i] = confined(share * out[i], lower[i], upper[i]) if size > 0.0 else 0.0
        return size

    cdef double _best_size(self, double now, double wish, double step, double margin) noexcept nogil:
        """For a block that has the size `now`, and would have the size `wish` with no penalty or bound."""
        cdef double size, far, gain
        if step == INFINITY or (self.is_closed and now == 0.0 and step > 0.0):
            return 0.0
        if step * self.lam == 0.0:
            return wish
        if margin == BY_SLOPE:
            return max(wish - step * self.penalty.terms(now, self.lam).slope, 0.0)
        size = self.penalty.shrink(wish, step, self.lam)
        if (size == 0.0) != (now == 0.0) and not self.penalty.is_convex:
            far = size + now
            gain = far * (wish - 0.5 * far) - step * self.penalty.terms(far, self.lam).value  # over zero
            if (gain if now == 0.0 else -gain) < margin * far * far:
                return now
        return size

    cdef double _best_capped_size(
        self, double now, double wish, double step, double margin, double cap
    ) noexcept nogil:
        """Where the best size lies beyond the cap: the cap, or the least fixed point of reweighting."""
        cdef double last, gain, low = 0.0
        if self.penalty.is_convex or step * self.lam == 0.0 or margin == BY_SLOPE:
            return cap
        for _ in range(200):
            last = low
            low = min(max(wish - step * self.penalty.terms(low, self.lam).slope, 0.0), cap)
            if low <= last * (1.0 + ROUNDING):
                break
        gain = (cap - low) * (wish - 0.5 * (cap + low))  # of the cap over that point
        gain -= step * (self.penalty.terms(cap, self.lam).value - self.penalty.terms(low, self.lam).value)
        return cap if gain > (-margin if now == cap else margin) * (cap - low) ** 2 else low

    cdef double _fit_into_box(
        self, Py_ssize_t block, double now, double share, double step, double margin, double* wishes
    ) noexcept nogil:
        """The prox of a block is some share of its wishes, confined. That share is below the one given.

        It is the largest at which share·(1 + step·slope/size) = 1, unless zero is better.
        """
        cdef Py_ssize_t i, start = self.blocks.starts[block]
        cdef double size, value, gain = 0.0, low = 0.0, high = share
        if step * self.lam == 0.0:
            return share
        for _ in range(200):  # down by steps until the share is too low, and then by bisection
            share = 0.5 * (low + high) if low > 0.0 else 0.8 * high
            size = self._confined_size(block, wishes, share)
            if share * (1.0 + step * self.penalty.terms(size, self.lam).slope / size) < 1.0:
                low = share
            else:
                high = share
            if high - low < 1e-15 * high:
                break
        if self.penalty.is_convex or low == 0.0:
            return low
        for i in range(self.blocks.starts[block + 1] - start):
            value = confined(share * wishes[i], self.blocks.lower[start + i], self.blocks.upper[start + i])
            gain += value * (wishes[i] - 0.5 * value)
        gain -= step * self.penalty.terms(size, self.lam).value
        return share if gain > (margin if now == 0.0 else -margin) * size * size else 0.0

    cdef double _confined_size(self, Py_ssize_t block, const double* wishes, double share) noexcept nogil:
        cdef Py_ssize_t i, start = self.blocks.starts[block]
        cdef double square = 0.0
        for i in range(start, self.blocks.starts[block + 1]):
            square += confined(share * wishes[i - start], self.blocks.lower[i], self.blocks.upper[i]) ** 2
        return sqrt(square)

    cdef bint enters(self, Py_ssize_t block, const double* gradient, double curvature) noexcept nogil:
        """Whether the block, with this gradient of its own, would leave zero."""
        return self.prox(block, &self._zeros[0], gradient, curvature, 0.0, &self._targets[0]) > 0.0

    cdef double move_of(
        self, Py_ssize_t block, const double* x, const double* gradient, double curvature, bint by_prox
    ) noexcept nogil:
        """|Δ|·√curvature for the block's best move alone, where the loss has this curvature along it.

        Where that is F's own, the block moves `by_prox`. Otherwise it takes the reweighted step.
        """
        cdef Py_ssize_t i, start = self.blocks.starts[block], stop = self.blocks.starts[block + 1]
        cdef double margin = 10 * JUMP_MARGIN if by_prox else <double>BY_SLOPE
        cdef double square = 0.0
        if curvature == 0.0 or self.factor[block] == INFINITY:
            return 0.0
        self.prox(block, x + start, gradient + start, curvature, margin, &self._targets[0])
        for i in range(start, stop):
            square += (self._targets[i - start] - x[i]) ** 2
            if not fabs(gradient[i]) < INFINITY:  # a NaN fails every test, and would pass for rest
                return INFINITY
        return sqrt(square * curvature)

    cdef double allowed_move(self, Py_ssize_t block, double curvature, Tolerance* tolerance) noexcept nogil:
        """The largest that leaves the block at rest.

        Small moves alone prove little: one heavy row makes every move small. But if F is convex and each
        gradient is within a share η of the penalty's slope of balancing it, then F is within 2η·(F − floor)
        of its minimum, since the penalty at either point is at most F − floor. At λ = 0 there is no slope,
        and only rounding error may be left.
        """
        cdef double slope = self.factor[block] * self.slope_at_zero
        if self.lam == 0.0 and self.factor[block] > 0.0:
            return min(tolerance.move, max(tolerance.rounding, 1e-300))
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
