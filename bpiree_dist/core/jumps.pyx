"""Find the blocks whose jump to, from or far past zero lowers the true F, with the intercept refitted.

A quadratic bound on the loss misses such moves, as when cases are rare. So:

    screen each block by a floor under the loss's curvature, which clears all but a few
    for each of those, walk along its profile from zero, on its own rows where that is enough
        under a convex loss, skip every size at which the last tangent plus the penalty lies above F
        under another, go both ways, and halve each step in which a valley could hide
        wherever F turns from falling to rising, find its minimum
"""

from libc.math cimport INFINITY, fabs, isnan, sqrt

from bpiree_dist.core.blocks cimport curvature_of, size_of
from bpiree_dist.core.columns cimport Columns
from bpiree_dist.core.losses cimport DIAGONAL
from bpiree_dist.core.penalties cimport Terms
from bpiree_dist.core.restriction cimport OwnRows
from bpiree_dist.core.vectors cimport copy

import numpy as np

cdef double LEAST_GROWTH = 1.25  # of the size between samples; F is taken to turn at most once between two
cdef double ROUGH_GAIN = 0.01  # the share to which a gain is found, since a descent follows
cdef Py_ssize_t MOST_STEPS = 120  # of a walk, which then spans eleven powers of ten
cdef Py_ssize_t MOST_SAMPLES = 1000  # beyond which no step is halved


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
    at.z = &z[0, 0]
    at.curvatures = &floor[0, 0]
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
    """Whoever uses it sets `at`, and then calls `look_at`."""

    def __init__(self, Columns columns, Blocks blocks, Loss loss, bint intercept):
        is_by_row = loss.has_terms and not (loss.joins_tasks and blocks.tasks_each > 1)
        kind = OwnRows if is_by_row and blocks.largest_group == 1 else Restriction
        self.blocks = blocks
        self.loss = loss
        self.f = kind(columns, blocks, loss, intercept)
        self.profile = Profile(self.f)
        self.screening = Screening(columns, blocks, loss, intercept)
        self.screening.at = &self.at
        self.values = np.empty((blocks.tasks_each, blocks.largest_group))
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
        self._has_begun = self._has_moved = False

    cdef bint may_jump(self, Term term, Py_ssize_t block) noexcept nogil:
        return self.screening.may_jump(term, block)

    cdef double find(self, Term term, Py_ssize_t block) except -1 nogil:
        """The gain of a jump of the block; 0 if none gains more than rounding could.

        A relaxed f proves that there is none. One that it shows is real if it holds without the intercept.
        """
        cdef double gain, held
        if not (self._has_moved or self.screening.may_jump_by_hessian(term, block)):
            return 0.0
        if not self._has_begun:
            self.f.begin(&self.at)
            self._has_begun = True
        self._block = block
        gain = self._search(term, True)
        if not (gain and self.f.is_relaxed):
            return gain
        held = self._before - self._hold_other_rows(term)
        if held > max(0.5 * gain, self._least):
            return held
        return self._search(term, False)

    cdef double move(self) noexcept nogil:
        """|Δ|·√curvature of the jump that was found."""
        cdef Py_ssize_t task, j, start = self.blocks.starts[self._block]
        cdef double square = 0.0
        for task in range(self.f.tasks):
            for j in range(self.f.members):
                square += (self.values[task, j] - self.at.x[start + j * self.f.tasks + task]) ** 2
        return sqrt(square * curvature_of(self.blocks, self._block, self.at.curvature))

    cdef int accept(self) except -1 nogil:
        """Look on from where the jump that was found leads. The caller changes x to match."""
        self.at.value = self.profile.level_at(self.values, self.shifts)
        self._has_moved = True
        return self.f.accept()

    cdef double _search(self, Term term, bint may_relax) except -1 nogil:
        cdef Py_ssize_t start = self.blocks.starts[self._block], stop = self.blocks.starts[self._block + 1]
        cdef double now = size_of(self.at.x, start, stop)
        self._before = self.at.value + self._ridge(now) + self._charge(term, now)
        self._least = 1e-10 * self.at.excess + 1e-13 * (self.at.magnitude + fabs(self._before))
        self._best = self._before - self._least
        self._samples = 0
        self.profile.take(self._block, &self.at, may_relax)
        if self.loss.is_convex or stop > start + 1:
            self._walk(term, 0)
        else:
            self._walk(term, 1)
            if self.blocks.lower[start] < 0.0:
                self.profile.take(self._block, &self.at, may_relax)
                self._walk(term, -1)
        return self._before - self._best if self._best < self._before - self._least else 0.0

    cdef double _hold_other_rows(self, Term term) except? -1 nogil:
        """Give the jump the shifts that only undo its column's centring. Returns F there."""
        cdef Py_ssize_t task, column = self.f.first_column, start = self.blocks.starts[self._block]
        cdef double centre = self.f.columns.centre[column] * self.f.columns.unit[column]
        for task in range(self.f.tasks):
            self.shifts[task] = (self.values[task, 0] - self.at.x[start + task]) * centre
        cdef double level = self.profile.level_at(self.values, self.shifts)
        return level + self._ridge(self.size) + self._charge(term, self.size)

    cdef int _walk(self, Term term, int side) except -1 nogil:
        """From zero, as `Profile.face` says."""
        cdef Py_ssize_t start = self.blocks.starts[self._block], stop = self.blocks.starts[self._block + 1]
        cdef double now = size_of(self.at.x, start, stop)
        cdef double known = side * self.at.x[start] if side else now  # the size of the minimum that it is in
        cdef double safe, size, cap, scale, first_size, level_at_zero
        cdef Sample last = Sample(0.0, self.at.value, 0.0, 0.0)
        cdef Sample sample
        cdef bint is_hopeful
        if now > 0.0 or self._has_moved:
            self._try(term, 0.0, 1e-4 * self._charge(term, now) or INFINITY, &last)
        last.slope = self.profile.face(side)
        cap = self.profile.largest_size()
        last.falling = last.level - self.f.floor
        level_at_zero = last.level
        # Where a bound on f is least, if it falls this way.
        scale = -last.slope / curvature_of(self.blocks, self._block, self.at.curvature)
        first_size = (0.4 if term.penalty.is_convex else 0.05) * scale if scale > 0.0 else self.f.valley
        for _ in range(MOST_STEPS if first_size < INFINITY and last.level < INFINITY else 0):
            if self.loss.is_convex:
                safe = self._safe_size(term, &last) if last.slope < 0.0 else INFINITY
            elif last.slope >= 0.0 and last.level >= level_at_zero:
                is_hopeful = last.level - last.falling + self._charge(term, last.size) < self._best
                safe = last.size if is_hopeful else INFINITY
            else:
                safe = last.size
            if safe >= cap or self.f.floor + self._charge(term, safe) >= self._best:
                break
            # A tangent from nearer by is tighter, and far away the intercept is hard to refit.
            size = min(safe, max(4 * last.size, 3 * scale))
            size = min(max(size, LEAST_GROWTH * last.size, first_size), cap)
            self._try(term, size, 1e-4 * self._charge(term, size), &sample)
            if self.takes_first and not self.f.is_relaxed and self._best < self._before - self._least:
                break
            if last.size == 0.0 and size > safe and last.slope < 0.0 and sample.slope > 0.5 * last.slope:
                first_size = size / 8  # f bends sooner than it seemed to, and a valley may lie behind
                continue
            if size > safe:
                self._look_between(term, last, sample, known)
            last = sample
        return 0

    cdef double _ridge(self, double size) noexcept nogil:
        """The block's ridge term. It is convex, so it counts as part of f."""
        return 0.5 * self.blocks.added[self._block] * size * size

    cdef double _charge(self, Term term, double size) noexcept nogil:
        return term.factor[self._block] * term.penalty.terms(size, term.lam).value

    cdef double _rise(self, Term term, Sample* sample) noexcept nogil:
        """The slope of F."""
        return sample.slope + term.factor[self._block] * term.penalty.terms(sample.size, term.lam).slope

    cdef double _safe_size(self, Term term, Sample* sample) noexcept nogil:
        """Up to which the sample's tangent plus the penalty stays above the best F.

        The penalty must be concave in the size. Then so is the sum, which crosses that level only once. A
        penalty that curves up could dip below it at sizes that this calls safe.
        """
        cdef double fall = sample.level - self.f.floor  # the most that f can still fall
        if isnan(fall):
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
        cdef Py_ssize_t task
        cdef double charge = self._ridge(size) + self._charge(term, size)
        self.profile.sample(size, self._best - charge, negligible, sample)
        sample.level += self._ridge(size)
        sample.slope += self.blocks.added[self._block] * size
        self._samples += 1
        if self.f.level + charge < self._best:
            self._best = self.f.level + charge
            self.size = size
            for task in range(self.f.tasks):
                self.shifts[task] = self.profile.shifts[task]
                copy(&self.values[task, 0], &self.profile.values[task, 0], self.f.members)
        return 0

    cdef int _look_between(self, Term term, Sample low, Sample high, double known) except -1 nogil:
        """Find the minima between two samples, but for one at the `known` size.

        Each row's loss falls and then rises. So f lies above its rising part at the one plus its falling part
        at the other.
        """
        cdef double size = 0.5 * (low.size + high.size)
        cdef Sample middle
        if not self.loss.is_convex and high.size - low.size > self.f.valley and self._samples < MOST_SAMPLES:
            if low.level - low.falling + high.falling + self._charge(term, low.size) < self._best:
                self._try(term, size, 1e-4 * self._charge(term, size), &middle)
                self._look_between(term, low, middle, known)
                self._look_between(term, middle, high, known)
        elif self._rise(term, &low) < 0.0 <= self._rise(term, &high) and not low.size < known <= high.size:
            self._polish(term, low, high)
        return 0

    cdef int _polish(self, Term term, Sample low, Sample high) except -1 nogil:
        """Close in on where F turns between these two, by false position."""
        cdef double falling = self._rise(term, &low), rising = self._rise(term, &high)
        cdef double share, rise, lowest, negligible
        cdef Sample middle
        for _ in range(20):
            # F lies above its tangents here, if it is convex, and that may rule out any gain.
            lowest = max(
                low.level + self._charge(term, low.size) + falling * (high.size - low.size),
                high.level + self._charge(term, high.size) - rising * (high.size - low.size),
            )
            if lowest - 1e-3 * self._charge(term, high.size) > self._best:
                break
            negligible = ROUGH_GAIN * (self._before - self._best)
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
