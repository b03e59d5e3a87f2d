"""Price the moves that add a block, drop one or swap two, while the rest of the support is refitted.

A column that would replace one of the support has a small gradient, because its rival has already explained
that part of B. So candidates are ranked by their gain after refitting. With H the Hessian on the support, and
for a candidate a with the gradient g and the products c with the support:

    w = H⁻¹c            how the support follows it
    d = ‖a‖² − cᵀw      what is left of it beside the support
    adding it gains g²/2d
    dropping i first costs xᵢ²/2H⁻¹ᵢᵢ, and turns g into g − wᵢxᵢ/H⁻¹ᵢᵢ and d into d + wᵢ²/H⁻¹ᵢᵢ

The prices take the penalty as linear in the other blocks, and the columns within a group as unrelated.
"""

from libc.math cimport sqrt
from scipy.linalg.cython_blas cimport dtrmm

from bpiree_dist.core.blocks cimport size_of
from bpiree_dist.core.hessian cimport Gram
from bpiree_dist.core.ranking cimport key_of, offer, score_of
from bpiree_dist.core.triangle cimport entry_of
from bpiree_dist.core.vectors cimport add_scaled, clear, copy, dot, multiply

import numpy as np

cdef enum:
    # The lines, each with a number for every variable of the candidates.
    NORM, APART, IS_OPEN, CURVATURE, WORTH, LINES
    SAMPLE = 6  # columns of the support by which its coherence is judged


cdef class Prices:
    def __init__(self, Blocks layout):
        self.layout = layout
        cdef int64_t[:, ::1] lists = np.empty((7, layout.size + 1), np.int64)
        self.support = lists[0]
        self.support_starts = lists[1]
        self.slots = lists[2]
        self.support_variables = lists[3]
        self.candidates = lists[4]
        self.starts = lists[5]
        self.variables = lists[6]
        self.support_starts[0] = self.starts[0] = 0
        self._root = Scratch()
        self._products = Scratch()
        self._follows = Scratch()
        self._lines = Scratch()
        self._gradient = Scratch()
        self._dropped = Scratch()

    cdef int take_support(self, Quadratic model) except -1 nogil:
        """That of the model's point. The list of candidates begins anew."""
        cdef Py_ssize_t place, first, variable, i, j
        cdef double square, rest
        cdef double* row
        cdef double* factor
        self.sides = model.hessian.sides
        self.count = self.rank = self.n_candidates = self.size = 0
        for place in range(model.count):
            if size_of(&model.x[0], model.starts[place], model.starts[place + 1]) > 0.0:
                first = model.starts[place] // self.sides
                for variable in range(first, model.starts[place + 1] // self.sides):
                    self.slots[self.rank] = variable
                    self.support_variables[self.rank] = model.variables[variable]
                    self.rank += 1
                self.support[self.count] = place
                self.count += 1
                self.support_starts[self.count] = self.rank
        # Gram and Schmidt: row i of the root combines the variables up to i into a unit vector.
        self._root.fit(self.rank + 2, self.rank)
        for i in range(self.rank):
            row = &self._root.table[i, 0]
            factor = &self._root.table[self.rank, 0]
            for j in range(i + 1):
                factor[j] = entry_of((<Gram>model.hessian).triangle, self.slots[i], self.slots[j])
            rest = square = factor[i]
            clear(row, self.rank)
            for j in range(i - 1, -1, -1):
                factor[j] = dot(&self._root.table[j, 0], factor, j + 1)
                rest -= factor[j] * factor[j]
                add_scaled(row, -factor[j], &self._root.table[j, 0], j + 1)
            row[i] = 1.0
            rest = 1.0 / sqrt(max(rest, 0.0) + 1e-12 * square + 1e-300)
            for j in range(i + 1):
                row[j] *= rest
        for j in range(self.rank):  # the last line is 1/H⁻¹ⱼⱼ
            square = 0.0
            for i in range(j, self.rank):
                square += self._root.table[i, j] ** 2
            self._root.table[self.rank + 1, j] = 1.0 / square
        return 0

    cdef void add_candidate(self, Py_ssize_t number, Py_ssize_t block) noexcept nogil:
        """A block of the working set, which the rankings will call by this number."""
        cdef Py_ssize_t coordinate = self.layout.starts[block]
        while coordinate < self.layout.starts[block + 1]:
            self.variables[self.size] = coordinate
            self.size += 1
            coordinate += self.sides
        self.candidates[self.n_candidates] = number
        self.n_candidates += 1
        self.starts[self.n_candidates] = self.size

    cdef int _make_room(self) except -1 nogil:
        self._products.fit(self.rank, self.size)
        self._follows.fit(self.rank, self.size)
        self._lines.fit(LINES, self.size + 1)
        self._gradient.fit(self.sides, self.size + 1)
        return self._dropped.fit(self.sides, self.size + 1)

    cdef int take_active(self, Quadratic model) except -1 nogil:
        """Price the model's own penalised blocks at zero, by their places."""
        cdef Py_ssize_t place, k, i, j, side, variable
        for place in range(model.count):
            if self.layout.factor[model.blocks[place]] > 0.0:
                if size_of(&model.x[0], model.starts[place], model.starts[place + 1]) == 0.0:
                    self.add_candidate(place, model.blocks[place])
        self._make_room()
        for k in range(self.n_candidates):
            for j in range(self.starts[k], self.starts[k + 1]):
                variable = model.starts[self.candidates[k]] // self.sides + j - self.starts[k]
                self._lines.table[NORM, j] = entry_of((<Gram>model.hessian).triangle, variable, variable)
                for i in range(self.rank):
                    self._products.table[i, j] = entry_of(
                        (<Gram>model.hessian).triangle, self.slots[i], variable
                    )
                for side in range(self.sides):
                    self._gradient.table[side, j] = model.gradient[variable * self.sides + side]
        self._project()
        return 0

    cdef int take_candidates(self, Products products, const double[::1] gradient) except -1 nogil:
        """Price those that were added, from their columns."""
        cdef Py_ssize_t j, side
        self._make_room()
        products.cross(
            self.support_variables[:self.rank], self.variables[:self.size],
            self._products.table[:self.rank, :self.size],
        )
        products.diagonal(self.variables[:self.size], self._lines.table[NORM, :self.size])
        for j in range(self.size):
            for side in range(self.sides):
                self._gradient.table[side, j] = gradient[self.variables[j] + side]
        self._project()
        return 0

    cdef double coherence(self, Quadratic model) noexcept nogil:
        """The median cosine between a column of the support and its nearest candidate, duplicates aside."""
        cdef double squares[SAMPLE]
        cdef double own, other, square, nearest
        cdef Py_ssize_t k, i, j, count = min(self.rank, SAMPLE)
        for k in range(count):
            i = k * self.rank // count
            own = entry_of((<Gram>model.hessian).triangle, self.slots[i], self.slots[i])
            nearest = 0.0
            for j in range(self.size):
                square = self._products.table[i, j] ** 2
                other = self._lines.table[NORM, j]
                if nearest * other < square < (1.0 - 1e-9) * own * other:
                    nearest = square / other
            j = k
            while j and squares[j - 1] > nearest / own:
                squares[j] = squares[j - 1]
                j -= 1
            squares[j] = nearest / own
        return sqrt(0.5 * (squares[count // 2] + squares[(count - 1) // 2])) if count else 0.0

    cdef void _project(self) noexcept nogil:
        """Find w and d. The products with the support are kept."""
        cdef Py_ssize_t i, j, rank = self.rank, size = self.size
        cdef double* apart = &self._lines.table[APART, 0]
        cdef const double* line
        copy(apart, &self._lines.table[NORM, 0], size)
        if not size:
            return
        multiply(
            self._root.table[:rank, :rank], False, self._products.table[:rank, :size], False, 1.0, 0.0,
            self._follows.table[:rank, :size],
        )
        for i in range(rank):
            line = &self._follows.table[i, 0]
            for j in range(size):
                apart[j] -= line[j] * line[j]
        turn_in_place(self._root.table[:rank, :rank], self._follows.table[:rank, :size])
        for j in range(size):  # a duplicate of the support's columns would be priced by rounding error
            self._lines.table[IS_OPEN, j] = apart[j] > 1e-9 * self._lines.table[NORM, j]
            apart[j] = max(apart[j], 1e-100)

    cdef double rank_for(
        self, Quadratic model, Py_ssize_t leaving, int64_t* heap, Py_ssize_t size
    ) noexcept nogil:
        """Offer the heap each candidate's gain, once the support's block `leaving` goes; `count` is none.

        The keys hold positions in the list of candidates. Returns the rise in f from the drop.
        """
        cdef double* curvature = &self._lines.table[CURVATURE, 0]
        cdef double* worth = &self._lines.table[WORTH, 0]
        cdef const double* is_open = &self._lines.table[IS_OPEN, 0]
        cdef double* dropped
        cdef const double* follows
        cdef double stiffness, value, total, least = 0.0, cost = 0.0
        cdef Py_ssize_t side, slot, j, k
        copy(curvature, &self._lines.table[APART, 0], self.size)
        for side in range(self.sides):
            copy(&self._dropped.table[side, 0], &self._gradient.table[side, 0], self.size)
        for slot in range(self.support_starts[leaving], self.support_starts[min(leaving + 1, self.count)]):
            follows = &self._follows.table[slot, 0]
            stiffness = self._root.table[self.rank + 1, slot]
            for side in range(self.sides):
                value = model.x[self.slots[slot] * self.sides + side]
                add_scaled(&self._dropped.table[side, 0], -value * stiffness, follows, self.size)
                cost += 0.5 * value * value * stiffness
            for j in range(self.size):
                curvature[j] += follows[j] * follows[j] * stiffness
        clear(worth, self.size)
        for side in range(self.sides):
            dropped = &self._dropped.table[side, 0]
            for j in range(self.size if self.layout.is_positive else 0):
                dropped[j] = min(dropped[j], 0.0)
            for j in range(self.size):
                worth[j] += dropped[j] * dropped[j]
        for j in range(self.size):
            worth[j] *= is_open[j] / curvature[j]
        for k in range(self.n_candidates):
            total = worth[self.starts[k]]
            for j in range(self.starts[k] + 1, self.starts[k + 1]):
                total += worth[j]
            if total > least:
                offer(heap, size, key_of(total, k))
                least = score_of(heap[0])
        return cost

    cdef double entering_values(self, Py_ssize_t candidate, double* values) noexcept nogil:
        """After `rank_for`: the values that it would take with no penalty. Returns twice their gain."""
        cdef Py_ssize_t j, side, count = 0
        cdef double worth = 0.0
        for j in range(self.starts[candidate], self.starts[candidate + 1]):
            worth += self._lines.table[WORTH, j]
            for side in range(self.sides):
                values[count] = -self._dropped.table[side, j] / self._lines.table[CURVATURE, j]
                values[count] *= self._lines.table[IS_OPEN, j]
                count += 1
        return worth


cdef void turn_in_place(const double[:, ::1] lower, double[:, ::1] lines) noexcept nogil:
    """lines = lowerᵀ @ lines."""
    cdef int rows = <int>lines.shape[0], columns = <int>lines.shape[1]
    cdef int lower_step = <int>(lower.strides[0] // 8), step = <int>(lines.strides[0] // 8)
    cdef double one = 1.0
    cdef double* factor
    if rows:
        factor = <double*>&lower[0, 0]
        dtrmm("R", "U", "T", "N", &columns, &rows, &one, factor, &lower_step, &lines[0, 0], &step)
