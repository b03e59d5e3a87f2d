"""Newton's steps on the model's support, where F is smooth. Collinear columns stall any first-order step.

    linearise: strike blocks that are zero, and note F's slope and the penalty's curvature on the others
    find the direction by conjugate gradients, with a Cholesky factor or, for a large support, a sparse one
    go along it while F falls, stopping each block at zero and each entry at its bound
"""

cimport cython
from libc.math cimport INFINITY, copysign, fabs, sqrt

from bpiree_dist.core.blocks cimport size_of
from bpiree_dist.core.penalties cimport Terms
from bpiree_dist.core.triangle cimport entry_of
from bpiree_dist.core.tuning cimport FREE_FACTOR, MOST_CG_STEPS, ROUNDING
from bpiree_dist.core.vectors cimport add_scaled, clear, copy, dot

import numpy as np

cdef double ALL_BUT_ZERO = 1e-13  # the share of a value that rounding may leave of a step to zero


cdef inline double clip_entry(double x, double* change, bint stops, double* first_zero) noexcept nogil:
    """Keep it from passing zero, if it `stops` there. Returns its new size.

    `first_zero` is lowered to the share of the change at which it gets there.
    """
    if stops and x * (x + change[0]) < ALL_BUT_ZERO * x * x:
        first_zero[0] = min(first_zero[0], -x / change[0])
        change[0] = -x
    return fabs(x + change[0])


cdef inline double clip_block(
    const double* x, double* change, Py_ssize_t count, double lower, bint has_kink, double* first_zero
) noexcept nogil:
    """Likewise stop each entry at its bound, and the block at zero if F has a kink there."""
    cdef double old = 0.0, new = 0.0, along = 0.0
    cdef Py_ssize_t i
    for i in range(count):
        along += x[i] * change[i]
        if x[i] + change[i] < lower + ALL_BUT_ZERO * x[i]:
            change[i] = lower - x[i]
        old += x[i] * x[i]
        new += (x[i] + change[i]) ** 2
    if not (has_kink and old + along < ALL_BUT_ZERO * old):
        return sqrt(new)
    first_zero[0] = min(first_zero[0], -old / along)
    for i in range(count):
        change[i] = -x[i]
    return 0.0


@cython.final
cdef class Newton:
    def __init__(self, Quadratic model, Triangle gram, Runner runner, Py_ssize_t largest_factor):
        cdef Py_ssize_t most_blocks = model.curvature.shape[0], most_variables = model.variables.shape[0]
        self.model = model
        self.gram = gram
        self.runner = runner
        self._largest_factor = min(largest_factor, most_variables)
        self._cholesky = Cholesky(self._largest_factor)
        self._free_factors = FreeFactors(largest_factor)
        self._neighbours = Neighbours(min(most_variables, model.layout.size))
        self.support = np.empty(most_blocks, np.int64)
        self.is_in_support = np.zeros(most_blocks, np.uint8)
        self.slots = np.empty(most_variables, np.int64)
        self._lines = Scratch()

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

    cdef void _strike(self, Py_ssize_t place) noexcept nogil:
        """Take out the block whose variables would come next."""
        self.is_in_support[place] = False
        for _ in range((self.model.starts[place + 1] - self.model.starts[place]) // self.model.hessian.sides):
            if self.rank < self._cholesky.factor.size:
                self._cholesky.delete(self.rank)

    cdef int _make_room(self) except -1 nogil:
        self._lines.fit(15, self.model.size + 1)
        self._penalties = &self._lines.table[0, 0]
        self._radial = &self._lines.table[1, 0]
        self._easing = &self._lines.table[2, 0]
        self._bends = &self._lines.table[3, 0]
        self._is_free = &self._lines.table[4, 0]
        self._remainder = &self._lines.table[5, 0]
        self._solved = &self._lines.table[6, 0]
        self._conjugate = &self._lines.table[7, 0]
        self._product = &self._lines.table[8, 0]
        self._curved = &self._lines.table[9, 0]
        self._direction = &self._lines.table[10, 0]
        self._change = &self._lines.table[11, 0]
        self._image = &self._lines.table[12, 0]
        self._downhill = &self._lines.table[13, 0]
        self._unbounded = &self._lines.table[14, 0]
        return 0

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
            if stop == start + 1:  # a single entry has no direction across it, and no bound holds it
                self._radial[self.count] = self._easing[self.count] = 0.0
                self._is_free[self.rank] = 1.0
                self._remainder[self.rank] = -(self.model.gradient[start] + copysign(1.0, x[start]) * slope)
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
        cdef double lower = self.model.layout.lower[self.model.blocks[place]]
        cdef double lacking = 1.0 / (curvature + max(along, 0.0)) - 1.0 / (curvature + across)
        self._has_blocks = True
        self._radial[self.count] = (along - across) / (size * size)
        self._easing[self.count] = max(lacking, 0.0) / (size * size)
        for i in range(stop - start):
            is_free[i] = (x[i] > lower) | (gradient[i] < 0.0)
            remainder[i] = -(gradient[i] + across * x[i]) * is_free[i]
            self._has_held |= is_free[i] == 0.0
        for i in range(start // sides, stop // sides):
            self._bends[i] = across
            self.slots[self.rank] = i
            self.rank += 1
        return dot(remainder, remainder, stop - start)

    cdef int _prepare(self) except -1 nogil:
        """Complete the Cholesky factor, unless that costs more than conjugate gradients have so far.

        Returns whether its matrix is the Hessian of F.
        """
        cdef Py_ssize_t slot, known = self._cholesky.factor.size
        cdef double bend, shift, diagonal, cost
        cdef double allowance = FREE_FACTOR + 5.0 * self.rank * self.gram.size + self.work
        cdef bint is_exact = not self._has_blocks
        self._has_free_factors = self.is_factored = self._has_held and self._free_factors.make(
            self.gram, self.slots[:self.rank], self._bends, self._is_free, self.model.hessian.sides, allowance
        )
        if self._has_free_factors:
            return False
        for slot in range(known):  # a row with a stale shift goes, with all after it
            bend = self._bends[self.slots[slot]]
            shift = self._cholesky.shifts[slot]
            if bend != shift:
                is_exact = False
                bend = max(bend, 0.0)
                diagonal = entry_of(self.gram, self.slots[slot], self.slots[slot])
                if fabs(bend - shift) > 0.4 * (bend + shift) + 1e-6 * diagonal:
                    known = self._cholesky.factor.size = slot
                    break
        cost = (<double>self.rank * self.rank * self.rank - <double>known * known * known) / 6
        self.is_factored = self.rank <= self._largest_factor and cost <= allowance
        if not self.is_factored:
            self._cholesky.factor.size = 0
            self._neighbours.prepare(self.gram, self.slots[:self.rank], self._bends)
            return False
        for slot in range(known, self.rank):
            bend = self._bends[self.slots[slot]]
            is_exact &= bend >= 0.0
            self._cholesky.append(self.gram, &self.slots[0], max(bend, 0.0))
            if slot > 256:
                self.runner.poll()
        return is_exact

    cdef void _spread(self, const double* given) noexcept nogil:
        """`_change` = a vector on the support."""
        cdef Py_ssize_t slot, side, sides = self.model.hessian.sides
        clear(self._change, self.model.size)
        for slot in range(self.rank):
            for side in range(sides):
                self._change[self.slots[slot] * sides + side] = given[slot * sides + side]

    cdef void _gather(self, double* out) noexcept nogil:
        """out = the support's part of `_image`."""
        cdef Py_ssize_t slot, side, sides = self.model.hessian.sides
        for slot in range(self.rank):
            for side in range(sides):
                out[slot * sides + side] = self._image[self.slots[slot] * sides + side]

    cdef void _precondition(self) noexcept nogil:
        """solved = the remainder over the Hessian, or over what stands in for it."""
        cdef Py_ssize_t i, sides = self.model.hessian.sides
        if self.is_factored:
            copy(self._solved, self._remainder, self.rank * sides)
            if self._has_free_factors:
                self._free_factors.solve(self._solved)
            else:
                self._cholesky.solve(self._solved, sides)
        else:
            self._spread(self._remainder)
            clear(self._image, self.model.size)
            self._neighbours.apply(self.slots[:self.rank], self._change, self._image, sides)
            self._gather(self._solved)
        if self._has_blocks:  # a small block is far stiffer across than along
            self._add_along_blocks(self._easing, self._remainder, self._solved)
        for i in range(self.rank * sides if self._has_held else 0):
            self._solved[i] *= self._is_free[i]

    cdef void _add_along_blocks(self, const double* scales, const double* given, double* out) noexcept nogil:
        """Add to one vector another's part along each block of x, times that block's scale."""
        cdef Py_ssize_t k, start, length
        cdef const double* x
        for k in range(self.count):
            start = self.model.starts[self.support[k]]
            length = self.model.starts[self.support[k] + 1] - start
            x = &self.model.x[start]
            add_scaled(out, scales[k] * dot(x, given, length), x, length)
            given += length
            out += length

    cdef int find_direction(self, double reduction) except -1 nogil:
        """Solve Hessian·direction = remainder, until the error's energy has fallen by this factor."""
        cdef Py_ssize_t size = self.rank * self.model.hessian.sides
        cdef bint has_bounds = self._has_blocks and self.model.layout.is_positive
        cdef double enough
        if self._prepare():
            copy(self._direction, self._remainder, size)
            self._cholesky.solve(self._direction, 1)
            return 0
        clear(self._direction, size)
        copy(self._downhill, self._remainder, size if has_bounds else 0)
        enough = self._improve(reduction, 0.0)
        return self._respect_bounds(enough) if has_bounds else 0

    cdef double _improve(self, double reduction, double enough) except -1 nogil:
        """Add to the direction, until the energy has fallen so far or is low enough. Returns that bar.

        These are preconditioned conjugate gradients. The Hessian of F is the model's plus the penalty's, and
        the Cholesky factor's matrix is the model's plus a shift on the diagonal. Where that matrix takes
        `solved` back to the remainder, its product with `conjugate` follows by the same recurrence, at no
        cost. Only what the shift misses of the penalty's curvature must then be added.
        """
        cdef Py_ssize_t step, i, size = self.rank * self.model.hessian.sides
        cdef double* remainder = self._remainder
        cdef double* solved = self._solved
        cdef double* conjugate = self._conjugate
        cdef double* product = self._product
        cdef double* curved = self._curved
        cdef double energy, missing_bend, bend, length, momentum
        cdef double last_energy = INFINITY
        cdef bint uses_recurrence = self.is_factored and not self._has_blocks
        for i in range(size):
            conjugate[i] = product[i] = 0.0
        for step in range(MOST_CG_STEPS):
            self._precondition()
            energy = dot(remainder, solved, size)
            if step == 0:
                enough = max(enough, reduction * energy)
            if not energy > enough:
                break
            momentum = energy / last_energy
            if uses_recurrence:
                for i in range(size):
                    conjugate[i] = solved[i] + momentum * conjugate[i]
                    product[i] = remainder[i] + momentum * product[i]
                    missing_bend = self._bends[self.slots[i]] - self._cholesky.shifts[i]
                    curved[i] = product[i] + missing_bend * conjugate[i]
            else:
                for i in range(size):
                    conjugate[i] = solved[i] + momentum * conjugate[i]
                self._curve()
            bend = dot(conjugate, curved, size)
            length = energy / bend if bend > 0.0 else 8.0  # where F falls ever faster, go far and come back
            add_scaled(self._direction, length, conjugate, size)
            add_scaled(remainder, -length, curved, size)
            last_energy = energy
            if not bend > 0.0:
                break
        return enough

    cdef int _respect_bounds(self, double enough) except -1 nogil:
        """Pin the entries that would pass their bounds, and solve for the others again, until none would.

        Merely cutting them off would undo the balance among collinear columns, and stopping at the first
        would take a step for each entry.
        """
        cdef Py_ssize_t i, size = self.rank * self.model.hessian.sides
        copy(self._unbounded, self._direction, size)
        while self._pin():
            self._curve()
            for i in range(size):
                self._direction[i] += self._conjugate[i]
                self._remainder[i] = (self._remainder[i] - self._curved[i]) * self._is_free[i]
            self._prepare()
            self._improve(0.0, enough)
        if not dot(self._downhill, self._direction, size) > 0.0:
            copy(self._direction, self._unbounded, size)
        return 0

    cdef bint _pin(self) noexcept nogil:
        """Hold each entry that would pass its bound, with its way back in `conjugate`. False if none."""
        cdef Py_ssize_t k, place, coordinate, i = 0
        cdef double lower, overshoot
        cdef bint has_pinned = False
        for k in range(self.count):
            place = self.support[k]
            lower = self.model.layout.lower[self.model.blocks[place]]
            for coordinate in range(self.model.starts[place], self.model.starts[place + 1]):
                overshoot = lower - self.model.x[coordinate] - self._direction[i]
                self._conjugate[i] = 0.0
                if overshoot > 0.0 and self._is_free[i]:
                    self._conjugate[i] = overshoot
                    self._is_free[i] = 0.0
                    has_pinned = True
                i += 1
        self._has_held |= has_pinned
        return has_pinned

    cdef int _curve(self) except -1 nogil:
        """curved = the Hessian of F times `conjugate`, where entries are free."""
        cdef Py_ssize_t slot, i, sides = self.model.hessian.sides
        cdef double bend
        self._spread(self._conjugate)
        self._multiply()
        self._gather(self._curved)
        for slot in range(self.rank):
            bend = self._bends[self.slots[slot]]
            for i in range(slot * sides, (slot + 1) * sides):
                self._curved[i] += bend * self._conjugate[i]
        if self._has_blocks:
            self._add_along_blocks(self._radial, self._conjugate, self._curved)
        for i in range(self.rank * sides if self._has_held else 0):
            self._curved[i] *= self._is_free[i]
        return self.runner.poll()

    cdef int _multiply(self) except -1 nogil:
        """Find the `_image` of the `_change`."""
        self.work += <double>self.gram.size * self.model.size
        return self.model.hessian.multiply(&self.slots[0], self.rank, self._change, self._image)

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
        a block stops at zero, which is infinite if none does.
        """
        cdef Py_ssize_t k, i, place, block, count
        cdef const double* direction = self._direction
        cdef const double* x
        cdef double* change
        cdef double factor, lower, size, rise = 0.0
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
            lower = self.model.layout.lower[block]
            has_kink = factor * term.lam > 0.0
            if count == 1:
                change[0] = length * direction[0]
                size = clip_entry(x[0], change, has_kink or lower == 0.0, first_zero)
            else:
                for i in range(count):
                    change[i] = length * direction[i]
                size = clip_block(x, change, count, lower, has_kink, first_zero)
            direction += count
            if has_kink:
                rise += factor * term.penalty.terms(size, term.lam).value - self._penalties[k]
                level[0] += self._penalties[k]
        return rise
