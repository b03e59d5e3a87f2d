"""The quadratic model of f on some blocks, with a point on it and the model's gradient there.

It holds its blocks side by side, in the order in which they came. A block's *place* is its number here.
"""

from bpiree_dist.core.blocks cimport size_of

import numpy as np


cdef class Quadratic:
    """For at most `capacity` coordinates."""

    def __init__(self, Blocks layout, Hessian hessian, Py_ssize_t capacity):
        cdef Py_ssize_t most_blocks = min(capacity, layout.count)
        self.layout = layout
        self.hessian = hessian
        self.blocks, self.starts = np.empty((2, most_blocks + 1), np.int64)
        self.curvature = np.empty(most_blocks)
        self.variables, self._places = np.empty((2, capacity), np.int64)
        self.x, self.gradient = np.empty((2, capacity))
        self._change = np.empty(layout.n_tasks)
        self.starts[0] = 0

    cdef void add(self, Py_ssize_t block) noexcept nogil:
        """`fill` must follow."""
        self.blocks[self.count] = block
        self.size += self.layout.starts[block + 1] - self.layout.starts[block]
        self.count += 1
        self.starts[self.count] = self.size

    cdef void forget_hessian(self) noexcept nogil:
        self._filled = self.hessian.size = 0

    cdef int fill(self, Products products) except -1 nogil:
        """Extend the Hessian to all the blocks."""
        cdef Py_ssize_t place, variable, first, sides = products.sides
        self.hessian.sides = sides  # which an empty model is asked for too
        if self._filled == self.count:
            return 0
        for place in range(self._filled, self.count):
            first = self.layout.starts[self.blocks[place]] - self.starts[place]
            for variable in range(self.starts[place] // sides, self.starts[place + 1] // sides):
                self.variables[variable] = first + variable * sides
        self.hessian.grow(products, self.variables[:self.size // sides])
        for place in range(self._filled, self.count):
            first = self.starts[place] // sides
            self.curvature[place] = self.hessian.bound(first, self.starts[place + 1] // sides)
        self._filled = self.count
        return 0

    cdef int keep(self, const uint8_t[::1] is_kept) except -1 nogil:
        """Drop the other blocks. The flags go by their numbers in the working set."""
        cdef Py_ssize_t count = self.count, filled = self._filled
        cdef Py_ssize_t place, variable, stop, start = 0, n_kept = 0
        self.count = self.size = self._filled = 0
        for place in range(count):
            stop = start + self.layout.starts[self.blocks[place] + 1] - self.layout.starts[self.blocks[place]]
            if is_kept[self.blocks[place]]:
                if place < filled:
                    for variable in range(start // self.hessian.sides, stop // self.hessian.sides):
                        self._places[n_kept] = variable
                        self.variables[n_kept] = self.variables[variable]
                        n_kept += 1
                    self.curvature[self.count] = self.curvature[place]
                    self._filled += 1
                self.add(self.blocks[place])
            start = stop
        return self.hessian.keep(self._places[:n_kept])

    cdef void load(self, const double[::1] x, const double[::1] gradient) noexcept nogil:
        """Expand f about a point of the working set."""
        cdef Py_ssize_t place, i, shift
        self.level = 0.0
        for place in range(self.count):
            shift = self.layout.starts[self.blocks[place]] - self.starts[place]
            for i in range(self.starts[place], self.starts[place + 1]):
                self.x[i] = x[i + shift]
                self.gradient[i] = gradient[i + shift]

    cdef bint store(self, double[::1] x) noexcept nogil:
        """Write the point into one of the working set. Returns whether that changed it."""
        cdef Py_ssize_t place, i, shift
        cdef bint differs = False
        for place in range(self.count):
            shift = self.layout.starts[self.blocks[place]] - self.starts[place]
            for i in range(self.starts[place], self.starts[place + 1]):
                differs |= x[i + shift] != self.x[i]
                x[i + shift] = self.x[i]
        return differs

    cdef void move_block(self, Py_ssize_t place, const double* values) noexcept nogil:
        """Give it these values, or zeros for NULL."""
        cdef Py_ssize_t variable, k, first, sides = self.hessian.sides, start = self.starts[place]
        for variable in range(start // sides, self.starts[place + 1] // sides):
            first = variable * sides
            for k in range(sides):
                self._change[k] = (values[first - start + k] if values else 0.0) - self.x[first + k]
                self.level += 0.5 * self._change[k] * self.gradient[first + k]
            self.hessian.add_row(variable, &self._change[0], &self.gradient[0])
            for k in range(sides):
                self.level += 0.5 * self._change[k] * self.gradient[first + k]
                self.x[first + k] = values[first - start + k] if values else 0.0

    cdef double objective(self, Term term) noexcept nogil:
        """The level plus the penalty."""
        cdef double size, total = self.level
        cdef Py_ssize_t place
        for place in range(self.count):
            size = size_of(&self.x[0], self.starts[place], self.starts[place + 1])
            if size > 0.0 and term.factor[self.blocks[place]] * term.lam > 0.0:
                total += term.factor[self.blocks[place]] * term.penalty.terms(size, term.lam).value
        return total
