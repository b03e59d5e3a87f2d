"""Newton's steps on the model's support, where F is smooth. Collinear columns stall any first-order step.

    linearise: strike blocks that are zero, and note F's slope and the penalty's curvature on the others
    find the direction from those equations
    go along it while F falls, stopping each block at zero and each entry at its bound
"""

cimport cython
from libc.math cimport INFINITY, copysign, fabs, sqrt

from bpiree_dist.core.blocks cimport confined, size_of
from bpiree_dist.core.penalties cimport Terms
from bpiree_dist.core.tuning cimport ROUNDING
from bpiree_dist.core.vectors cimport clear, dot

cdef double ALL_BUT_ZERO = 1e-13  # the share of a value that rounding may leave of a step to zero


cdef inline double clip_entry(
    double x, double* change, double lower, double upper, bint has_kink, double* first_zero
) noexcept nogil:
    """Keep it from passing a bound, or zero if F has a kink there. Returns its new size.

    `first_zero` is lowered to the share of the change at which it stops.
    """
    cdef double end = upper if change[0] > 0.0 else lower
    if has_kink and x * change[0] < 0.0:
        end = 0.0
    if change[0] != 0.0 and copysign(1.0, change[0]) * (end - x - change[0]) < ALL_BUT_ZERO * fabs(x):
        first_zero[0] = min(first_zero[0], (end - x) / change[0])
        change[0] = end - x
    return fabs(x + change[0])


cdef inline double clip_block(
    const double* x, double* change, Py_ssize_t count, const double* lower, const double* upper,
    bint has_kink, double* first_zero,
) noexcept nogil:
    """Likewise stop each entry at its bound, and the block at zero if F has a kink there."""
    cdef double old = 0.0, new = 0.0, along = 0.0
    cdef Py_ssize_t i
    for i in range(count):
        along += x[i] * change[i]
        if x[i] + change[i] < lower[i] + ALL_BUT_ZERO * fabs(x[i]):
            change[i] = lower[i] - x[i]
        elif x[i] + change[i] > upper[i] - ALL_BUT_ZERO * fabs(x[i]):
            change[i] = upper[i] - x[i]
        old += x[i] * x[i]
        new += (x[i] + change[i]) ** 2
    if not (has_kink and old + along < ALL_BUT_ZERO * old):
        return sqrt(new)
    first_zero[0] = min(first_zero[0], -old / along)
    for i in range(count):
        change[i] = -x[i]
    return 0.0


@cython.final
cdef class Newton(Equations):
    cdef void forget(self) noexcept nogil:
        """The model's Hessian is made anew."""
        cdef Py_ssize_t k
        for k in range(self.count):
            self.is_in_support[self.support[k]] = False
        self.count = self.rank = self._cholesky.factor.size = 0
        self._neighbours.forget()

    cdef void keep(self, const uint8_t[::1] is_kept) noexcept nogil:
        """Before the model drops the other blocks: find the support's new places, to keep its factor."""
        cdef Py_ssize_t k, place, length, count = self.count, kept = 0
        for place in range(self.model.count):
            self.slots[place] = kept
            kept += is_kept[self.model.blocks[place]]
        self.count = self.rank = 0
        for k in range(count):
            place = self.support[k]
            self.is_in_support[place] = False
            if is_kept[self.model.blocks[place]]:
                self.support[self.count] = self.slots[place]
                self.count += 1
                length = self.model.starts[place + 1] - self.model.starts[place]
                self.rank += length // self.model.hessian.sides
            else:
                self._strike(place)
        for k in range(self.count):
            self.is_in_support[self.support[k]] = True
        self._neighbours.forget()

    cdef void admit(self, Py_ssize_t place) noexcept nogil:
        if not self.is_in_support[place]:
            self.is_in_support[place] = True
            self.support[self.count] = place
            self.count += 1

    cdef bint is_held(self, Py_ssize_t place) noexcept nogil:
        """Whether it is a single entry on a bound, which only its own step may take off it."""
        cdef Py_ssize_t start = self.model.starts[place]
        cdef Py_ssize_t own = self.model.layout.starts[self.model.blocks[place]]
        if not self.model.layout.is_boxed or self.model.starts[place + 1] > start + 1:
            return False
        return not self.model.layout.lower[own] < self.model.x[start] < self.model.layout.upper[own]

    cdef void _confine(self) noexcept nogil:
        """A step to a bound may miss it by rounding."""
        cdef Py_ssize_t k, i, place, shift
        for k in range(self.count):
            place = self.support[k]
            shift = self.model.layout.starts[self.model.blocks[place]] - self.model.starts[place]
            for i in range(self.model.starts[place], self.model.starts[place + 1]):
                self.model.x[i] = confined(
                    self.model.x[i], self.model.layout.lower[i + shift], self.model.layout.upper[i + shift]
                )

    cdef void _strike(self, Py_ssize_t place) noexcept nogil:
        """Take out the block whose variables would come next."""
        self.is_in_support[place] = False
        for _ in range((self.model.starts[place + 1] - self.model.starts[place]) // self.model.hessian.sides):
            if self.rank < self._cholesky.factor.size:
                self._cholesky.delete(self.rank)

    cdef double linearise(self, Term term) except -1 nogil:
        """Returns the largest move that the slope asks of one block."""
        cdef Py_ssize_t k, place, start, stop, count = self.count
        cdef const double* x = &self.model.x[0]
        cdef double size, factor, slope, bend, pulls, worst = 0.0
        cdef Terms terms
        if self.model.size >= self._lines.table.shape[1]:
            self._make_room()
        self.count = self.rank = 0
        self._has_blocks = self._has_held = False
        for k in range(count):
            place = self.support[k]
            start = self.model.starts[place]
            stop = self.model.starts[place + 1]
            size = size_of(x, start, stop)
            if size == 0.0:
                self._strike(place)
                continue
            factor = term.factor[self.model.blocks[place]]
            self._penalties[self.count] = slope = bend = 0.0
            if factor * term.lam > 0.0:
                terms = term.penalty.terms(size, term.lam)
                self._penalties[self.count] = factor * terms.value
                slope = factor * terms.slope
                bend = factor * terms.bend
            if stop == start + 1:  # a single entry has no direction across it
                self._radial[self.count] = self._easing[self.count] = 0.0
                self._is_free[self.rank] = 1.0
                self._remainder[self.rank] = -(self.model.gradient[start] + copysign(1.0, x[start]) * slope)
                if self.is_held(place):
                    self._is_free[self.rank] = self._remainder[self.rank] = 0.0
                    self._has_held = True
                pulls = self._remainder[self.rank] ** 2
                self._bends[start] = bend
                self.slots[self.rank] = start
                self.rank += 1
            else:
                pulls = self._linearise_block(place, size, slope / size, bend)
            self.support[self.count] = place
            self.count += 1
            worst = max(worst, pulls / self.model.curvature[place])
        return sqrt(worst)

    cdef double _linearise_block(
        self, Py_ssize_t place, double size, double across, double along
    ) noexcept nogil:
        """Given the penalty's curvature across it and along it. Returns the square of F's slope."""
        cdef Py_ssize_t i, sides = self.model.hessian.sides
        cdef Py_ssize_t start = self.model.starts[place], stop = self.model.starts[place + 1]
        cdef const double* x = &self.model.x[start]
        cdef const double* gradient = &self.model.gradient[start]
        cdef double* is_free = self._is_free + self.rank * sides
        cdef double* remainder = self._remainder + self.rank * sides
        cdef double curvature = self.model.curvature[place]
        cdef Py_ssize_t own = self.model.layout.starts[self.model.blocks[place]]
        cdef const double* lower = &self.model.layout.lower[own]
        cdef const double* upper = &self.model.layout.upper[own]
        cdef double slope
        cdef double lacking = 1.0 / (curvature + max(along, 0.0)) - 1.0 / (curvature + across)
        self._has_blocks = True
        self._radial[self.count] = (along - across) / (size * size)
        self._easing[self.count] = max(lacking, 0.0) / (size * size)
        for i in range(stop - start):
            slope = gradient[i] + across * x[i]
            is_free[i] = ((x[i] > lower[i]) | (slope < 0.0)) & ((x[i] < upper[i]) | (slope > 0.0))
            remainder[i] = -slope * is_free[i]
            self._has_held |= is_free[i] == 0.0
        for i in range(start // sides, stop // sides):
            self._bends[i] = across
            self.slots[self.rank] = i
            self.rank += 1
        return dot(remainder, remainder, stop - start)

    cdef double search_line(self, Term term) except -1 nogil:
        """Returns the share of the direction gone: below 1 if a block stopped, and 0 if none moved."""
        cdef Py_ssize_t attempt, i, size = self.model.size
        cdef const double* change = self._change
        cdef const double* image = self._image
        cdef double* x = &self.model.x[0]
        cdef double* gradient = &self.model.gradient[0]
        cdef double rise, level, bend, fall, first_zero, length = 1.0
        cdef bint drops_many
        for attempt in range(20):
            rise = self._clip(term, length, &first_zero, &level)
            self._multiply()
            bend = dot(change, image, size)
            if bend < 0.0 and first_zero == INFINITY:  # only by rounding, and then the model has no minimum
                return 0.0
            fall = dot(change, gradient, size) + 0.5 * bend
            if rise + fall <= ROUNDING * level:
                for i in range(size):
                    x[i] += change[i]
                    gradient[i] += image[i]
                if self.model.layout.is_boxed:
                    self._confine()
                self.model.level += fall
                return min(length, 0.99) if first_zero < INFINITY else length
            # A large support may have many blocks to lose, which one at a time would take long.
            drops_many = self.rank > 64 and attempt < 3 and 3 * first_zero < 1.0
            if first_zero < 1.0 - 1e-9 and not drops_many:
                length *= first_zero
            else:
                length /= 3.0
        return 0.0

    cdef double _clip(self, Term term, double length, double* first_zero, double* level) noexcept nogil:
        """Find `_change` at this length, with each block stopped at zero and each entry at its bound.

        Returns the rise of the penalty. Also gives its level, and the least share of the length at which
        a block stops, which is infinite if none does.
        """
        cdef Py_ssize_t k, i, place, block, count
        cdef const double* direction = self._direction
        cdef const double* x
        cdef double* change
        cdef const double* lower
        cdef const double* upper
        cdef double factor, size, rise = 0.0
        cdef bint has_kink
        first_zero[0] = INFINITY
        level[0] = 0.0
        clear(self._change, self.model.size)
        for k in range(self.count):
            place = self.support[k]
            block = self.model.blocks[place]
            count = self.model.starts[place + 1] - self.model.starts[place]
            x = &self.model.x[self.model.starts[place]]
            change = self._change + self.model.starts[place]
            factor = term.factor[block]
            lower = &self.model.layout.lower[self.model.layout.starts[block]]
            upper = &self.model.layout.upper[self.model.layout.starts[block]]
            has_kink = factor * term.lam > 0.0
            if count == 1:
                change[0] = length * direction[0]
                size = clip_entry(x[0], change, lower[0], upper[0], has_kink, first_zero)
            else:
                for i in range(count):
                    change[i] = length * direction[i]
                size = clip_block(x, change, count, lower, upper, has_kink, first_zero)
            direction += count
            if has_kink:
                rise += factor * term.penalty.terms(size, term.lam).value - self._penalties[k]
                level[0] += self._penalties[k]
        return rise
