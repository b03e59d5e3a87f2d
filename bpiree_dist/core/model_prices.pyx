"""Prices for the support of a quadratic model: of the model's own blocks, or of others in the working set."""

from libc.math cimport sqrt

from bpiree_dist.core.blocks cimport size_of
from bpiree_dist.core.hessian cimport Gram
from bpiree_dist.core.triangle cimport entry_of
from bpiree_dist.core.vectors cimport copy

import numpy as np


cdef class ModelPrices(Prices):
    def __init__(self, Blocks layout):
        Prices.__init__(self)
        self.is_bounded = layout.is_bounded
        self.layout = layout
        cdef int64_t[:, ::1] by_block = np.empty((4, layout.count + 1), np.int64)
        self.support = by_block[0]
        self._support_starts = by_block[1]
        self.listed = by_block[2]
        self.listed_starts = by_block[3]
        self._slots, self._support_variables, self._variables = np.empty((3, layout.size), np.int64)
        self._support_starts[0] = self.listed_starts[0] = 0

    cdef int take_support(self, Quadratic model) except -1 nogil:
        """That of the model's point. The list of candidates begins anew."""
        cdef Py_ssize_t place, variable, i, j, count = 0, rank = 0, sides = model.hessian.sides
        for place in range(model.count):
            if size_of(&model.x[0], model.starts[place], model.starts[place + 1]) > 0.0:
                for variable in range(model.starts[place] // sides, model.starts[place + 1] // sides):
                    self._slots[rank] = variable
                    self._support_variables[rank] = model.variables[variable]
                    rank += 1
                self.support[count] = place
                count += 1
                self._support_starts[count] = rank
        self.size_support(self._support_starts[:count + 1], sides)
        for i in range(rank):
            copy(&self.values.table[i, 0], &model.x[self._slots[i] * sides], sides)
            variable = self._slots[i]
            for j in range(i + 1):
                self.root.table[i, j] = entry_of((<Gram>model.hessian).triangle, variable, self._slots[j])
        for j in range(min(rank, SAMPLE)):
            i = j * rank // min(rank, SAMPLE)
            self._own_squares[j] = self.root.table[i, i]
            self._nearest[j] = 0.0
        self.factor()
        self.n_listed = 0
        return 0

    cdef void list_candidate(self, Py_ssize_t number, Py_ssize_t block) noexcept nogil:
        """A block of the working set, which `listed` will call by this number."""
        cdef Py_ssize_t coordinate = self.layout.starts[block], size = self.listed_starts[self.n_listed]
        while coordinate < self.layout.starts[block + 1]:
            self._variables[size] = coordinate
            size += 1
            coordinate += self.sides
        self.listed[self.n_listed] = number
        self.n_listed += 1
        self.listed_starts[self.n_listed] = size

    cdef int take_active(self, Quadratic model) except -1 nogil:
        """Price the model's own penalised blocks at zero, which are listed by their places."""
        cdef Py_ssize_t place, k, i, j, side, variable
        cdef double slope
        for place in range(model.count):
            if self.layout.factor[model.blocks[place]] * self.layout.norm[model.blocks[place]] > 0.0:
                if size_of(&model.x[0], model.starts[place], model.starts[place + 1]) == 0.0:
                    self.list_candidate(place, model.blocks[place])
        self.size_candidates(self.listed_starts[:self.n_listed + 1])
        for k in range(self.n_candidates):
            for j in range(self.starts[k], self.starts[k + 1]):
                variable = model.starts[self.listed[k]] // self.sides + j - self.starts[k]
                self.norms.table[0, j] = entry_of((<Gram>model.hessian).triangle, variable, variable)
                for i in range(self.rank):
                    self.products.table[i, j] = entry_of(
                        (<Gram>model.hessian).triangle, self._slots[i], variable
                    )
                for side in range(self.sides):
                    slope = model.gradient[variable * self.sides + side]
                    self.take_gradient(side, j, slope, self.layout, self._variables[j] + side)
        self.project()
        return 0

    cdef int take_listed(
        self, Py_ssize_t first, Py_ssize_t stop, Products products, const double[::1] gradient
    ) except -1 nogil:
        """Price some of the blocks that were listed, from their columns."""
        cdef Py_ssize_t j, side, coordinate
        cdef Py_ssize_t start = self.listed_starts[first], end = self.listed_starts[stop]
        self.size_candidates(self.listed_starts[first:stop + 1])
        products.cross(
            self._support_variables[:self.rank], self._variables[start:end],
            self.products.table[:self.rank, :self.size],
        )
        products.diagonal(self._variables[start:end], self.norms.table[0, :self.size])
        for j in range(self.size):
            for side in range(self.sides):
                coordinate = self._variables[start + j] + side
                self.take_gradient(side, j, gradient[coordinate], self.layout, coordinate)
        self._note_nearest()
        self.project()
        return 0

    cdef void _note_nearest(self) noexcept nogil:
        """Duplicates do not count."""
        cdef Py_ssize_t k, j, count = min(self.rank, SAMPLE)
        cdef double square, most
        cdef const double* products
        for k in range(count):
            products = &self.products.table[k * self.rank // count, 0]
            for j in range(self.size):
                square = products[j] * products[j]
                most = self._own_squares[k] * self.norms.table[0, j]
                if self._nearest[k] * most < square < (1.0 - 1e-9) * most:
                    self._nearest[k] = square / most

    cdef double coherence(self) noexcept nogil:
        """The median cosine between a column of the support and its nearest among those that were listed."""
        cdef double ascending[SAMPLE]
        cdef Py_ssize_t k, j, count = min(self.rank, SAMPLE)
        for k in range(count):
            j = k
            while j and ascending[j - 1] > self._nearest[k]:
                ascending[j] = ascending[j - 1]
                j -= 1
            ascending[j] = self._nearest[k]
        return sqrt(0.5 * (ascending[count // 2] + ascending[(count - 1) // 2])) if count else 0.0
