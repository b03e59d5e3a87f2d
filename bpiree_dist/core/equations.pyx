"""Newton's equations on the model's support: the Hessian of F times the direction is minus F's slope.

    where a Cholesky factor's matrix is that Hessian, solve by it
    otherwise take conjugate gradients, with that factor or, for a large support, a sparse one
    while entries of a block would pass their bounds, pin them there and go on
"""

from libc.math cimport INFINITY, fabs

from bpiree_dist.core.triangle cimport entry_of
from bpiree_dist.core.tuning cimport FREE_FACTOR, MOST_CG_STEPS, RIDGE
from bpiree_dist.core.vectors cimport add_scaled, clear, copy, dot

import numpy as np


cdef class Equations:
    """`Newton`, which extends it, keeps the support and sets the equations up."""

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

    cdef int find_direction(self, double reduction) except -1 nogil:
        """Solve Hessian·direction = remainder, until the error's energy has fallen by this factor."""
        cdef Py_ssize_t size = self.rank * self.model.hessian.sides
        cdef bint has_bounds = self._has_blocks and self.model.layout.is_bounded
        cdef double enough
        if self._prepare():
            copy(self._direction, self._remainder, size)
            self._cholesky.solve(self._direction, 1)
            return 0
        clear(self._direction, size)
        copy(self._downhill, self._remainder, size if has_bounds else 0)
        enough = self._improve(reduction, 0.0)
        return self._respect_bounds(enough) if has_bounds else 0

    cdef int _prepare(self) except -1 nogil:
        """Complete the Cholesky factor, unless that costs more than conjugate gradients have so far.

        Returns whether its matrix is the Hessian of F.
        """
        cdef Py_ssize_t slot, known = self._cholesky.factor.size
        cdef double bend, shift, diagonal, cost
        cdef double allowance = FREE_FACTOR + 5.0 * self.rank * self.gram.size + self.work
        cdef bint is_exact = not (self._has_blocks or self._has_held)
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
        cdef bint uses_recurrence = self.is_factored and not (self._has_blocks or self._has_held)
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
        cdef Py_ssize_t k, place, coordinate, shift, i = 0
        cdef double lower, upper, x, overshoot
        cdef bint has_pinned = False
        for k in range(self.count):
            place = self.support[k]
            shift = self.model.layout.starts[self.model.blocks[place]] - self.model.starts[place]
            for coordinate in range(self.model.starts[place], self.model.starts[place + 1]):
                lower = self.model.layout.lower[coordinate + shift]
                upper = self.model.layout.upper[coordinate + shift]
                x = self.model.x[coordinate]
                overshoot = max(lower - x - self._direction[i], 0.0)
                overshoot += min(upper - x - self._direction[i], 0.0)
                self._conjugate[i] = 0.0
                if overshoot != 0.0 and self._is_free[i]:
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
            # As in the factor, or rounding error would send duplicate columns far apart.
            bend += RIDGE * entry_of(self.gram, self.slots[slot], self.slots[slot])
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
