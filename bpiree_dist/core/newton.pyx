"""Newton's steps on the model's support, where F is smooth. Collinear columns stall any first-order step.

    linearise: strike blocks that are zero, and note F's slope and the penalty's curvature on the others
    find the direction by conjugate gradients, with a Cholesky factor or, for a large support, a sparse one
    go along it while F falls, stopping each block at zero
"""

from libc.math cimport INFINITY, fabs, sqrt

from bpiree_dist.core.blocks cimport size_of
from bpiree_dist.core.penalties cimport Terms
from bpiree_dist.core.tuning cimport FREE_FACTOR, MOST_CG_STEPS, ROUNDING
from bpiree_dist.core.vectors cimport add_scaled, clear, dot

import numpy as np


cdef class Newton:
    """Its vectors are shaped like the model's x, and are zero off the support."""

    def __init__(self, Quadratic model, Triangle gram, Runner runner, Py_ssize_t largest_factor):
        cdef Py_ssize_t capacity = model.x.shape[0]
        self.model = model
        self.gram = gram
        self.runner = runner
        self._largest_factor = min(largest_factor, capacity)
        self._cholesky = Cholesky(self._largest_factor)
        self._neighbours = Neighbours(min(capacity, model.layout.size))
        self.support, self.slots = np.empty((2, capacity), np.int64)
        self.is_in_support = np.zeros(capacity, np.uint8)
        cdef double[:, ::1] lines = np.empty((15, capacity))
        self._is_free = lines[0]
        self._bends = lines[1]
        self._radial = lines[2]
        self._easing = lines[3]
        self._remainder = lines[4]
        self._solved = lines[5]
        self._conjugate = lines[6]
        self._product = lines[7]
        self._direction = lines[8]
        self._curved = lines[9]
        self._by_slot = lines[10]
        self._direction_image = lines[11]
        self._change = lines[12]
        self._change_image = lines[13]
        self._held_back = lines[14]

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

    cdef double linearise(self, Term term) noexcept nogil:
        """Returns the largest move that the slope asks of one block."""
        cdef Py_ssize_t k, i, place, start, stop, count = self.count, sides = self.model.hessian.sides
        cdef const double* x = &self.model.x[0]
        cdef double size, factor, lower, across, along, bend, shift, pulls, curvature, worst = 0.0
        cdef Terms terms
        clear(&self._remainder[0], self.model.size)
        clear(&self._is_free[0], self.model.size)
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
            lower = self.model.layout.lower[self.model.blocks[place]]
            curvature = self.model.curvature[place]
            across = along = pulls = 0.0
            if factor * term.lam > 0.0:
                terms = term.penalty.terms(size, term.lam)
                across = factor * terms.slope / size
                along = factor * terms.bend
            bend = along if stop == start + 1 else across
            self._radial[self.count] = self._easing[self.count] = 0.0
            if stop > start + 1:
                self._has_blocks = True
                self._radial[self.count] = (along - across) / (size * size)
                self._easing[self.count] = max(
                    1.0 / (curvature + max(along, 0.0)) - 1.0 / (curvature + across), 0.0
                ) / (size * size)
            for i in range(start, stop):
                if x[i] == lower:
                    self._has_held = True
                else:
                    self._is_free[i] = 1.0
                    self._remainder[i] = -(self.model.gradient[i] + across * x[i])
                    pulls += self._remainder[i] ** 2
            for i in range(start // sides, stop // sides):
                self._bends[i] = bend
                self.slots[self.rank] = i
                if self.rank < self._cholesky.factor.size:  # a row with a stale shift goes, with all after it
                    shift = self._cholesky.shifts[self.rank]
                    if fabs(max(bend, 0.0) - shift) > 0.4 * (max(bend, 0.0) + shift) + 1e-6 * curvature:
                        self._cholesky.factor.size = self.rank
                self.rank += 1
            self.support[self.count] = place
            self.count += 1
            worst = max(worst, pulls / curvature)
        return sqrt(worst)

    cdef int _prepare(self) except -1 nogil:
        """Complete the Cholesky factor, unless that costs more than conjugate gradients have so far."""
        cdef Py_ssize_t known = self._cholesky.factor.size
        cdef double cost = (<double>self.rank * self.rank * self.rank - <double>known * known * known) / 6
        cdef double allowance = FREE_FACTOR + 5.0 * self.rank * self.gram.size + self.work
        self.is_factored = self.rank <= self._largest_factor and cost <= allowance
        if not self.is_factored:
            self._cholesky.factor.size = 0
            return self._neighbours.prepare(self.gram, self.slots[:self.rank], self._bends)
        for known in range(known, self.rank):
            self._cholesky.append(self.gram, self.slots, max(self._bends[self.slots[known]], 0.0))
            if known > 256:
                self.runner.poll()
        return 0

    cdef void _precondition(self) noexcept nogil:
        """solved = the remainder over the Hessian, or over what stands in for it."""
        cdef Py_ssize_t i, side, sides = self.model.hessian.sides
        clear(&self._solved[0], self.model.size)
        if self.is_factored:
            for side in range(sides):
                for i in range(self.rank):
                    self._by_slot[side * self.rank + i] = self._remainder[self.slots[i] * sides + side]
            self._cholesky.solve(&self._by_slot[0], sides)
            for side in range(sides):
                for i in range(self.rank):
                    self._solved[self.slots[i] * sides + side] = self._by_slot[side * self.rank + i]
        else:
            self._neighbours.apply(self.slots[:self.rank], &self._remainder[0], &self._solved[0], sides)
            if self._has_blocks:  # a small block is far stiffer across than along
                self._add_along_blocks(self._easing, &self._remainder[0], &self._solved[0])
        if self._has_held:
            for i in range(self.model.size):
                self._solved[i] *= self._is_free[i]

    cdef void _add_along_blocks(
        self, const double[::1] scales, const double* given, double* out
    ) noexcept nogil:
        """Add to one vector another's part along each block of x, times that block's scale."""
        cdef Py_ssize_t k, start, length
        cdef const double* x
        for k in range(self.count):
            start = self.model.starts[self.support[k]]
            length = self.model.starts[self.support[k] + 1] - start
            x = &self.model.x[start]
            add_scaled(out + start, scales[k] * dot(x, given + start, length), x, length)

    cdef int find_direction(self, double reduction) except -1 nogil:
        """Solve Hessian·direction = remainder, until the error's energy has fallen by this factor.

        These are preconditioned conjugate gradients. The Hessian of F is the model's plus the penalty's, and
        the Cholesky factor's matrix is the model's plus a shift on the diagonal. That matrix takes `solved`
        back to the remainder, so its product with `conjugate` follows by the same recurrence, at no cost.
        Only what the shift misses of the penalty's curvature must then be added.
        """
        cdef Py_ssize_t step, slot, i, size = self.model.size, sides = self.model.hessian.sides
        cdef double* remainder = &self._remainder[0]
        cdef double* solved = &self._solved[0]
        cdef double* conjugate = &self._conjugate[0]
        cdef double* product = &self._product[0]
        cdef double* curved = &self._curved[0]
        cdef double energy, shift, missing_bend, bend, length, momentum
        cdef double first_energy = INFINITY, last_energy = INFINITY
        cdef bint is_exact, uses_recurrence
        self._prepare()
        # An entry that its bound holds is cleared from `solved`, which breaks the recurrence.
        uses_recurrence = self.is_factored and not self._has_held
        clear(&self._direction[0], size)
        clear(conjugate, size)
        clear(product, size)
        for step in range(MOST_CG_STEPS):
            self._precondition()
            energy = dot(remainder, solved, size)
            if step == 0:
                first_energy = energy
            elif energy <= reduction * first_energy:
                break
            momentum = energy / last_energy
            for i in range(size):
                conjugate[i] = solved[i] + momentum * conjugate[i]
                product[i] = remainder[i] + momentum * product[i]
            if not uses_recurrence:
                self.model.hessian.multiply(conjugate, product)
                self.work += <double>self.gram.size * size
                self.runner.poll()
            # Where the factor's matrix is the Hessian of F, one step solves the equations.
            is_exact = uses_recurrence and not self._has_blocks
            clear(curved, size)
            for slot in range(self.rank):
                shift = self._cholesky.shifts[slot] if uses_recurrence else 0.0
                missing_bend = self._bends[self.slots[slot]] - shift
                is_exact &= missing_bend == 0.0
                for i in range(self.slots[slot] * sides, (self.slots[slot] + 1) * sides):
                    curved[i] = (product[i] + missing_bend * conjugate[i]) * self._is_free[i]
            if self._has_blocks:
                self._add_along_blocks(self._radial, conjugate, curved)
            bend = dot(conjugate, curved, size)
            length = energy / bend if bend > 0.0 else 8.0  # where F falls ever faster, go far and come back
            add_scaled(&self._direction[0], length, conjugate, size)
            add_scaled(remainder, -length, curved, size)
            last_energy = energy
            if is_exact or not bend > 0.0:
                break
        return 0

    cdef double search_line(self, Term term) except -1 nogil:
        """Returns the share of the direction gone: below 1 if a block stopped, and 0 if none moved."""
        cdef Py_ssize_t attempt, slot, i, first, size = self.model.size, sides = self.model.hessian.sides
        cdef double* change = &self._change[0]
        cdef double* image = &self._change_image[0]
        cdef double* held_back = &self._held_back[0]
        cdef double length = 1.0, first_zero = INFINITY
        cdef double rise, level, fall
        cdef bint is_clipped, drops_many
        self.model.hessian.multiply(&self._direction[0], &self._direction_image[0])
        self.work += <double>self.gram.size * size
        for attempt in range(20):
            rise = self._clip(term, length, &first_zero, &level)
            for i in range(size):
                image[i] = length * self._direction_image[i]
            for slot in range(self.rank if length >= first_zero * (1.0 - 1e-9) else 0):
                first = self.slots[slot] * sides
                is_clipped = False
                for i in range(sides):
                    held_back[i] = change[first + i] - length * self._direction[first + i]
                    is_clipped |= held_back[i] != 0.0
                if is_clipped:
                    self.model.hessian.add_row(self.slots[slot], held_back, image)
            fall = dot(change, &self.model.gradient[0], size) + 0.5 * dot(change, image, size)
            if rise + fall <= ROUNDING * level:
                for i in range(size):
                    self.model.x[i] += change[i]
                    self.model.gradient[i] += image[i]
                self.model.level += fall
                return length if length < first_zero else min(length, 0.99)
            # A large support may have many blocks to lose, which one at a time would take long.
            drops_many = self.rank > 64 and attempt < 3 and length > 3 * first_zero
            if length > first_zero * (1.0 + 1e-9) and not drops_many:
                length = first_zero
            else:
                length /= 3.0
        return 0.0

    cdef double _clip(self, Term term, double length, double* first_zero, double* level) noexcept nogil:
        """Find `_change` at this length, with each block stopped at zero and each entry at its bound.

        Returns the rise of the penalty. Also gives its level, and the least length at which something stops.
        """
        cdef Py_ssize_t k, i, place
        cdef const double* x = &self.model.x[0]
        cdef double* change = &self._change[0]
        cdef double factor, lower, old, new, along, before, rise = 0.0
        level[0] = 0.0
        clear(change, self.model.size)
        for k in range(self.count):
            place = self.support[k]
            factor = term.factor[self.model.blocks[place]] if term.lam > 0.0 else 0.0
            lower = self.model.layout.lower[self.model.blocks[place]]
            old = new = along = 0.0
            for i in range(self.model.starts[place], self.model.starts[place + 1]):
                change[i] = length * self._direction[i]
                along += x[i] * change[i]
                if x[i] + change[i] < lower + 1e-13 * x[i]:
                    first_zero[0] = min(first_zero[0], length * (lower - x[i]) / change[i])
                    change[i] = lower - x[i]
                old += x[i] * x[i]
                new += (x[i] + change[i]) ** 2
            if factor == 0.0:
                continue
            if along < 0.0:
                first_zero[0] = min(first_zero[0], -length * old / along)
            if old + along < 1e-13 * old:
                new = 0.0
                for i in range(self.model.starts[place], self.model.starts[place + 1]):
                    change[i] = -x[i]
            before = factor * term.penalty.terms(sqrt(old), term.lam).value
            rise += factor * term.penalty.terms(sqrt(new), term.lam).value - before
            level[0] += before
        return rise
