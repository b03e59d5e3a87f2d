"""Find the blocks whose jump to, from or far past zero lowers the true F, with the intercept refitted.

A quadratic bound on the loss misses such moves, as when cases are rare. So:

    screen each block by a floor under the loss's curvature, which clears all but a few
    for each of those, walk along its profile from zero
        skip every size at which the last tangent plus the penalty lies above F
        wherever F turns from falling to rising, find its minimum
"""

from libc.math cimport INFINITY, fabs, isnan, sqrt

from bpiree_dist.core.blocks cimport column_of, pull_of, size_of, task_of
from bpiree_dist.core.columns cimport Columns
from bpiree_dist.core.losses cimport DIAGONAL
from bpiree_dist.core.penalties cimport Terms

import numpy as np

cdef double LEAST_GROWTH = 1.25  # of the size between samples; F is taken to turn at most once between two
cdef double GROUP_SHARE = 0.2  # of its weakest column's curvature, which a group is taken to have at least
cdef Py_ssize_t MOST_SAMPLES = 80


cdef int stand(
    Loss loss, const double[:, ::1] z, double[:, ::1] residual, double[:, ::1] floor, double[::1] totals,
    Standing* at,
) except -1 nogil:
    """Fill in the gradient in z, the curvature floor and its totals, and `at`, but for its columns."""
    cdef Py_ssize_t task, i
    cdef double squares = 0.0
    loss.evaluate(z, DIAGONAL, &at.value, residual, floor)
    at.magnitude = loss.magnitude
    at.curvature = loss.curvature(floor)
    at.excess = max(at.value - loss.floors[loss.problem], 0.0)
    at.totals = &totals[0]
    loss.curvature_floor(z, floor)
    for task in range(z.shape[0]):
        totals[task] = 0.0
        for i in range(z.shape[1]):
            totals[task] += floor[task, i]
            squares += residual[task, i] ** 2 / loss.weights[i] if loss.weights[i] > 0.0 else 0.0
    if isnan(loss.floors[loss.problem]):  # judge by Newton's step
        at.excess = min(squares / (2 * at.curvature), fabs(at.value) + squares)
    return 0


cdef class Jumps:
    """Whoever uses it sets `at`, and the profile's loss."""

    def __init__(self, Columns columns, Blocks blocks, bint intercept):
        self.blocks = blocks
        self.profile = Profile(columns, blocks, intercept)
        self.values = np.empty(blocks.largest_group * blocks.tasks_each)
        self.shifts = np.empty(blocks.tasks_each)

    cdef void look_at(
        self, const double[::1] x, const double[::1] gradient,
        const double[:, :, ::1] sums, Py_ssize_t first_line,
    ) noexcept nogil:
        """Complete `at` for the columns. The point's power sums begin at this line."""
        self.gradient = gradient
        self.at.x = &x[0]
        self.at.gradient = &gradient[0]
        self.at.sums = &sums[0, first_line, 0]
        self.at.task_step = sums.shape[2]
        self.at.power_step = sums.shape[1] * sums.shape[2]

    cdef bint may_jump(self, Term term, Py_ssize_t block) noexcept nogil:
        """Whether it would jump under the least curvature that the loss can have on its way."""
        cdef Py_ssize_t i, start = self.blocks.starts[block], stop = self.blocks.starts[block + 1]
        cdef double lower = self.blocks.lower[block]
        cdef double size = size_of(self.at.x, start, stop)
        cdef double pull = pull_of(self.at.gradient, start, stop, lower if size == 0.0 else -INFINITY)
        cdef double floor = self.profile.loss.floors[self.profile.loss.problem]
        cdef double curvature, farthest, target, wish = 0.0
        if not (0.0 < term.factor[block] < INFINITY and self.blocks.norm[block] > 0.0) or pull + size == 0.0:
            return False
        if size == 0.0 and self.profile.loss.is_convex and not isnan(floor):
            # A move of size t gains at most pull·t, and at most the loss that is left.
            farthest = min(self.at.excess / pull, 1e100)
            if term.factor[block] * term.penalty.terms(farthest, term.lam).value >= self.at.excess:
                return False
        if size > 0.0 and not self.profile.loss.is_convex:  # an estimated curvature is no guide so far back
            return True
        curvature = self._least_curvature(block, size, pull)
        if not curvature > 0.0:
            return True
        if size == 0.0 and pull <= term.threshold(block, curvature):
            return False
        for i in range(start, stop):
            wish += max(self.at.x[i] - self.at.gradient[i] / curvature, lower) ** 2
        target = term.penalty.shrink(sqrt(wish), term.factor[block] / curvature, term.lam)
        return fabs(target - size) > 1e-3 * size

    cdef double _least_curvature(self, Py_ssize_t block, double size, double pull) noexcept nogil:
        """A floor under the curvature of f along the block, on its way to or from zero.

        With Sₖ = Σ c·|a|ᵏ under the floor c, a move t raises f at least t²S₂/(2 + |t|·fading) over its
        tangent. By Cauchy and Schwarz the fading is S₃/(S₂·radius). An intercept that follows can raise
        that 2.25-fold.
        """
        cdef Py_ssize_t task, column, start = self.blocks.starts[block]
        cdef Py_ssize_t first_task = task_of(self.blocks, start), first = column_of(self.blocks, start)
        cdef Py_ssize_t members = (self.blocks.starts[block + 1] - start) // self.blocks.tasks_each
        cdef double least = INFINITY, fading = 0.0
        cdef double second, third, mean
        cdef const double* sums
        for task in range(first_task, first_task + self.blocks.tasks_each):
            for column in range(first, first + members):
                if self.profile.columns.unit[column] == 0.0:
                    continue
                sums = self.at.sums + task * self.at.task_step + column
                second = sums[self.at.power_step]
                third = sums[2 * self.at.power_step]
                if self.profile.intercept or self.profile.loss.joins_rows:
                    mean = fabs(sums[0]) / (self.at.totals[task] + 1e-300)
                    second -= mean * fabs(sums[0])
                    # |a − mean|³ ≤ |a|³ + 3·mean·a² + 3·mean²·|a| + mean³
                    third += mean * (
                        3 * sums[self.at.power_step]
                        + mean * (3 * sqrt(sums[self.at.power_step] * self.at.totals[task]) + fabs(sums[0]))
                    )
                    third *= 2.25
                least = min(least, second)
                fading = max(fading, third / (max(second, 1e-300) * self.profile.loss.radius))
        if members > 1:
            least *= GROUP_SHARE
            fading *= sqrt(members)
        return min(least - pull * fading, least / (1.0 + 0.5 * size * fading))

    cdef double find(self, Term term, Py_ssize_t block, const double[:, ::1] z) except -1 nogil:
        """The gain of the block's best jump; 0 if none gains more than rounding could."""
        cdef Py_ssize_t start = self.blocks.starts[block], stop = self.blocks.starts[block + 1]
        cdef double now = size_of(self.at.x, start, stop)
        cdef bint is_convex = self.profile.loss.is_convex
        cdef double before, least, safe, size, scale, floor, pull, level_at_zero
        cdef Sample last, sample
        self._block = block
        before = self.at.value + self._charge(term, now)
        least = 1e-10 * self.at.excess + 1e-13 * (self.at.magnitude + fabs(before))
        self._best = before - least
        self.profile.take(block, z, self.at.x)
        if now > 0.0:
            self._try(term, 0.0, 1e-4 * self._charge(term, now), &last)
            self.profile.face(NULL)
        else:
            pull = pull_of(self.at.gradient, start, stop, self.blocks.lower[block])
            last = Sample(0.0, self.at.value, -pull)
            self.profile.face(self.at.gradient + start)
        level_at_zero = last.level
        scale = -last.slope / (self.at.curvature * self.blocks.norm[block])  # where a bound on f is least
        floor = self.profile.loss.floors[self.profile.loss.problem]
        for _ in range(MOST_SAMPLES):
            if last.slope >= 0.0 and (is_convex or last.level >= level_at_zero):
                break
            safe = self._safe_size(term, &last) if is_convex else last.size
            if safe == INFINITY or floor + self._charge(term, safe) >= self._best:
                break
            # A tangent from nearer by is tighter, and far away the intercept is hard to refit.
            size = min(safe, max(4 * last.size, 3 * scale))
            size = max(size, LEAST_GROWTH * last.size, (1.0 if term.penalty.is_convex else 0.05) * scale)
            self._try(term, size, 1e-4 * self._charge(term, size), &sample)
            if size > safe and self._rise(term, &last) < 0.0 <= self._rise(term, &sample):
                if not last.size < now <= size:
                    self._polish(term, last, sample, 0.01 * least)
            last = sample
        return before - self._best if self._best < before - least else 0.0

    cdef double move(self) noexcept nogil:
        """|Δ|·√curvature of the jump that was found."""
        cdef Py_ssize_t i, start = self.blocks.starts[self._block]
        cdef double square = 0.0
        for i in range(start, self.blocks.starts[self._block + 1]):
            square += (self.values[i - start] - self.at.x[i]) ** 2
        return sqrt(square * self.at.curvature * self.blocks.norm[self._block])

    cdef double _charge(self, Term term, double size) noexcept nogil:
        return term.factor[self._block] * term.penalty.terms(size, term.lam).value

    cdef double _rise(self, Term term, Sample* sample) noexcept nogil:
        """The slope of F."""
        return sample.slope + term.factor[self._block] * term.penalty.terms(sample.size, term.lam).slope

    cdef double _safe_size(self, Term term, Sample* sample) noexcept nogil:
        """Up to which the sample's tangent plus the penalty stays above the best F.

        The penalty must be concave in the size. Then so is the sum, which crosses that level only once. A
        penalty that curves up, as with a ridge term, could dip below it at sizes that this calls safe.
        """
        cdef double floor = self.profile.loss.floors[self.profile.loss.problem]
        cdef double fall = sample.level - floor  # the most that f can still fall
        if isnan(floor):
            fall = 1e6 * (self.at.excess + fabs(sample.level - self._best))
        cdef double far = min(sample.size + fall / -sample.slope, 1e100)
        cdef double tangent, height, step
        cdef Terms terms
        cdef int turn
        if sample.level + self._charge(term, sample.size) <= self._best:
            return sample.size
        for turn in range(30):  # Newton's steps, which stay to the right of the crossing
            terms = term.penalty.terms(far, term.lam)
            tangent = sample.level + sample.slope * (far - sample.size)
            height = tangent + term.factor[self._block] * terms.value - self._best
            if height >= 0.0:
                return far if turn else INFINITY
            step = height / (sample.slope + term.factor[self._block] * terms.slope)
            if not step > 1e-3 * far:
                break
            far -= step
        return max(0.998 * far, sample.size)

    cdef int _try(self, Term term, double size, double negligible, Sample* sample) except -1 nogil:
        """Take a sample, and keep it if its F is the best."""
        cdef Py_ssize_t task, j, tasks = self.blocks.tasks_each
        self.profile.sample(size, negligible, sample)
        if sample.level + self._charge(term, size) < self._best:
            self._best = sample.level + self._charge(term, size)
            self.size = size
            for task in range(tasks):
                self.shifts[task] = self.profile.shifts[task]
                for j in range(self.profile.members):
                    self.values[j * tasks + task] = self.profile.values[task, j]
        return 0

    cdef int _polish(self, Term term, Sample low, Sample high, double negligible) except -1 nogil:
        """Close in on where F turns between these two, by false position."""
        cdef double falling = self._rise(term, &low), rising = self._rise(term, &high)
        cdef double share, rise, lowest
        cdef Sample middle
        for _ in range(20):
            # F lies above its tangents here, if it is convex, and that may rule out any gain.
            lowest = max(
                low.level + self._charge(term, low.size) + falling * (high.size - low.size),
                high.level + self._charge(term, high.size) - rising * (high.size - low.size),
            )
            if lowest - 1e-3 * self._charge(term, high.size) > self._best:
                break
            share = max(0.02, min(falling / (falling - rising), 0.98)) if rising < INFINITY else 0.5
            self._try(term, low.size + share * (high.size - low.size), negligible, &middle)
            rise = self._rise(term, &middle)
            if rise * rise * (high.size - low.size) <= negligible * (rising - falling) < INFINITY:
                break
            if rise < 0.0:
                low = middle
                falling = rise
            else:
                high = middle
                rising = rise
        return 0
