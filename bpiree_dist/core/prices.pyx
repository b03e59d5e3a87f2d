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

from bpiree_dist.core.blocks cimport unless_barred
from bpiree_dist.core.ranking cimport key_of, offer, score_of
from bpiree_dist.core.vectors cimport add_scaled, clear, copy, dot, multiply

cdef enum:
    # The lines, each with a number for every variable of the candidates.
    APART, IS_OPEN, CURVATURE, WORTH, LINES


cdef class Prices:
    def __init__(self):
        self.root = Scratch()
        self.values = Scratch()
        self.products = Scratch()
        self.norms = Scratch()
        self.gradient = Scratch()
        self._lower = Scratch()
        self._upper = Scratch()
        self._follows = Scratch()
        self._lines = Scratch()
        self._dropped = Scratch()

    cdef int size_support(self, const int64_t[::1] starts, Py_ssize_t sides) except -1 nogil:
        self.support_starts = starts
        self.count = starts.shape[0] - 1
        self.rank = starts[self.count]
        self.sides = sides
        self.values.fit(self.rank, sides)
        return self.root.fit(self.rank + 2, self.rank)

    cdef void factor(self) noexcept nogil:
        """By Gram and Schmidt: row i of the root combines the variables up to i into a unit vector."""
        cdef Py_ssize_t i, j
        cdef double square, rest
        cdef double* row
        cdef double* line
        for i in range(self.rank):
            row = &self.root.table[i, 0]
            line = &self.root.table[self.rank, 0]
            copy(line, row, i + 1)
            rest = square = line[i]
            clear(row, self.rank)
            for j in range(i - 1, -1, -1):
                line[j] = dot(&self.root.table[j, 0], line, j + 1)
                rest -= line[j] * line[j]
                add_scaled(row, -line[j], &self.root.table[j, 0], j + 1)
            row[i] = 1.0
            rest = 1.0 / sqrt(max(rest, 0.0) + 1e-12 * square + 1e-300)
            for j in range(i + 1):
                row[j] *= rest
        for j in range(self.rank):  # the last line is 1/H⁻¹ⱼⱼ
            square = 0.0
            for i in range(j, self.rank):
                square += self.root.table[i, j] ** 2
            self.root.table[self.rank + 1, j] = 1.0 / square

    cdef Py_ssize_t slice_size(self, double room) noexcept nogil:
        """How many variables to price at a time, so that their tables fit these bytes, and the cache."""
        return <Py_ssize_t>max(min(room, 1 << 21) / (16.0 * (self.rank + self.sides + 3)), 32.0)

    cdef int size_candidates(self, const int64_t[::1] starts) except -1 nogil:
        self.starts = starts
        self.n_candidates = starts.shape[0] - 1
        self.size = starts[self.n_candidates] - starts[0]
        self.products.fit(self.rank, self.size)
        self.norms.fit(1, self.size + 1)
        self.gradient.fit(self.sides, self.size + 1)
        if self.is_bounded:
            self._lower.fit(self.sides, self.size + 1)
            self._upper.fit(self.sides, self.size + 1)
        self._follows.fit(self.rank, self.size)
        self._lines.fit(LINES, self.size + 1)
        return self._dropped.fit(self.sides, self.size + 1)

    cdef void take_gradient(
        self, Py_ssize_t side, Py_ssize_t variable, double slope, Blocks blocks, Py_ssize_t coordinate
    ) noexcept nogil:
        """Of a candidate's variable, with the bounds of that coordinate."""
        self.gradient.table[side, variable] = slope
        if self.is_bounded:
            self._lower.table[side, variable] = blocks.lower[coordinate]
            self._upper.table[side, variable] = blocks.upper[coordinate]

    cdef void project(self) noexcept nogil:
        """Find w and d. The products with the support are kept."""
        cdef Py_ssize_t i, j, rank = self.rank, size = self.size
        cdef double* apart = &self._lines.table[APART, 0]
        cdef const double* line
        copy(apart, &self.norms.table[0, 0], size)
        if not size:
            return
        multiply(
            self.root.table[:rank, :rank], False, self.products.table[:rank, :size], False, 1.0, 0.0,
            self._follows.table[:rank, :size],
        )
        for i in range(rank):
            line = &self._follows.table[i, 0]
            for j in range(size):
                apart[j] -= line[j] * line[j]
        turn_in_place(self.root.table[:rank, :rank], self._follows.table[:rank, :size])
        for j in range(size):  # a duplicate of the support's columns would be priced by rounding error
            self._lines.table[IS_OPEN, j] = apart[j] > 1e-9 * self.norms.table[0, j]
            apart[j] = max(apart[j], 1e-100)

    cdef double rank_for(
        self, Py_ssize_t leaving, int64_t* heap, Py_ssize_t size, Py_ssize_t first
    ) noexcept nogil:
        """Offer the heap each candidate's gain, once the support's block `leaving` goes; `count` is none.

        Returns the rise in f from the drop. The keys number the candidates from `first`, and hold their gains
        as shares of that rise, if there is one.
        """
        cdef double* curvature = &self._lines.table[CURVATURE, 0]
        cdef double* worth = &self._lines.table[WORTH, 0]
        cdef const double* is_open = &self._lines.table[IS_OPEN, 0]
        cdef double* dropped
        cdef const double* follows
        cdef double stiffness, value, total, least, cost = 0.0
        cdef Py_ssize_t side, slot, j, k, origin = self.starts[0]
        copy(curvature, &self._lines.table[APART, 0], self.size)
        for side in range(self.sides):
            copy(&self._dropped.table[side, 0], &self.gradient.table[side, 0], self.size)
        for slot in range(self.support_starts[leaving], self.support_starts[min(leaving + 1, self.count)]):
            follows = &self._follows.table[slot, 0]
            stiffness = self.root.table[self.rank + 1, slot]
            for side in range(self.sides):
                value = self.values.table[slot, side]
                add_scaled(&self._dropped.table[side, 0], -value * stiffness, follows, self.size)
                cost += 0.5 * value * value * stiffness
            for j in range(self.size):
                curvature[j] += follows[j] * follows[j] * stiffness
        clear(worth, self.size)
        for side in range(self.sides):
            dropped = &self._dropped.table[side, 0]
            for j in range(self.size if self.is_bounded else 0):
                dropped[j] = -unless_barred(
                    -dropped[j], self._lower.table[side, j], self._upper.table[side, j]
                )
            for j in range(self.size):
                worth[j] += dropped[j] * dropped[j]
        for j in range(self.size):
            worth[j] *= is_open[j] / curvature[j]
        cdef double unit = 2.0 * cost or 1.0
        least = unit * score_of(heap[0])
        for k in range(self.n_candidates):
            total = worth[self.starts[k] - origin]
            for j in range(self.starts[k] + 1, self.starts[k + 1]):
                total += worth[j - origin]
            if total > least:
                offer(heap, size, key_of(total / unit, first + k))
                least = unit * score_of(heap[0])
        return cost

    cdef double entering_values(self, Py_ssize_t candidate, double* values) noexcept nogil:
        """After `rank_for`: the values that it would take with no penalty. Returns twice their gain."""
        cdef Py_ssize_t j, side, count = 0
        cdef double worth = 0.0
        for j in range(self.starts[candidate] - self.starts[0], self.starts[candidate + 1] - self.starts[0]):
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
