"""Clear the blocks that could not jump even under the least curvature that the loss can have on their way.

For one column under a shipped convex loss, and for a group with a Hessian under least squares, that is a
proof. Otherwise the floor is an estimate.

Only the part of a move along one direction u can gain: that of the block's values, or at zero its gradient's.
Whatever the other parts do, the curvature along u is at least ‖u‖²/uᵀH⁻¹u. That divisor is the *flexibility*.
"""

from libc.math cimport INFINITY, fabs, sqrt
from scipy.linalg.cython_lapack cimport dsyev

from bpiree_dist.core.blocks cimport column_of, pull_of, size_of, task_of, unless_barred
from bpiree_dist.core.designs.scratch cimport as_table, as_view, floats_at
from bpiree_dist.core.profile cimport LARGEST_SOLVED
from bpiree_dist.core.vectors cimport dot

import numpy as np

cdef double LARGE_GROUP_SHARE = 0.2  # is taken for a group that is too large for a Hessian
cdef double NULL_AXIS = 1e-10  # an eigenvalue of the correlations that only duplicates or rounding explain
# A nonconvex loss's floor is an average, so it is trusted only for a column that is spread over so many rows,
# and whose rows have this share of the mean curvature. The others lie on outliers, which a jump may fit.
cdef double MANY_ROWS = 20.0
cdef double TYPICAL_SHARE = 0.8


cdef bint may_enter(Term term, double factor, double pull, Floor floor) noexcept nogil:
    """Whether a block at zero could gain, were f on its floor.

    Up to any size, the penalty takes a share off the pull. What is left pays only up to a smaller size, where
    the penalty takes more, and so on, until either nothing is left or the size stays.
    """
    cdef double spare = floor.curvature - pull * floor.fading
    cdef double farthest = 2.0 * pull / spare if spare > 0.0 else 1e100
    cdef double least_slope, left, nearer
    while farthest > 0.0:
        least_slope = min(term.penalty.terms(farthest, term.lam).value / farthest, term.slope_at_zero)
        left = pull - factor * least_slope
        if left <= 0.0:
            break
        nearer = 2.0 * left / (floor.curvature - left * floor.fading)
        if not 0.0 < nearer < 0.99 * farthest:
            return True
        farthest = nearer
    return False


cdef class Screening:
    """Whoever uses it sets `at`."""

    def __init__(self, Columns columns, Blocks blocks, Loss loss, bint intercept):
        self.columns = columns
        self.blocks = blocks
        self.loss = loss
        self.is_centred = intercept or loss.joins_rows
        self._hessian = Scratch()
        self._shares = np.zeros(blocks.count if blocks.largest_group > 1 else 0)

    cdef bint may_jump(self, Term term, Py_ssize_t block) noexcept nogil:
        """By the power sums alone, which give the Hessian's diagonal."""
        cdef Py_ssize_t size = self.blocks.starts[block + 1] - self.blocks.starts[block]
        cdef Floor floor
        if not (0.0 < term.factor[block] < INFINITY and self.blocks.norm[block] > 0.0):
            return False
        if term.is_closed and size_of(self.at.x + self.blocks.starts[block], 0, size) == 0.0:
            return False
        if not self._is_trusted(block):
            return True
        floor = self._floor_by_diagonal(block)
        if size > self.blocks.tasks_each:
            floor.curvature *= self._shares[block]
        return self._may_gain(term, block, floor)

    cdef int may_jump_by_hessian(self, Term term, Py_ssize_t block) except -1 nogil:
        """A closer look at a group."""
        cdef Py_ssize_t i, task, tasks = self.blocks.tasks_each
        cdef Py_ssize_t start = self.blocks.starts[block], stop = self.blocks.starts[block + 1]
        cdef double size = size_of(self.at.x, start, stop)
        cdef double curvature, fading, square = 0.0, flexibility = 0.0
        cdef Floor floor
        if stop - start == tasks or not self._is_trusted(block):
            return True
        if stop - start > LARGEST_SOLVED * tasks:
            self._shares[block] = LARGE_GROUP_SHARE
            return self.may_jump(term, block)
        self._shares[block] = 1.0
        for task in range(tasks):
            flexibility += self._flexibility(block, task)
        for i in range(start, stop):
            square += self._direction(i, size) ** 2
        curvature = square / flexibility
        floor = self._floor_by_diagonal(block)
        # Where like columns cancel, what is left may lie in a few rows, and be no smaller there.
        fading = floor.fading * sqrt(max(curvature / floor.curvature, 1.0))
        return self._may_gain(term, block, Floor(curvature, fading))

    cdef double _direction(self, Py_ssize_t i, double size) noexcept nogil:
        """A coordinate of u, in a block of this size."""
        if size > 0.0:
            return self.at.x[i]
        return unless_barred(-self.at.gradient[i], self.blocks.lower[i], self.blocks.upper[i])

    cdef Floor _floor_by_diagonal(self, Py_ssize_t block) noexcept nogil:
        """Fading goes with the change of z, and so with the root of the curvature."""
        cdef Py_ssize_t i, column, start = self.blocks.starts[block], stop = self.blocks.starts[block + 1]
        cdef double size = size_of(self.at.x, start, stop)
        cdef double along, square = 0.0, flexibility = 0.0, skew = 0.0
        cdef Floor own
        if stop == start + 1:
            return self._floor_along(task_of(self.blocks, start), column_of(self.blocks, start))
        for i in range(start, stop):
            column = column_of(self.blocks, i)
            if self.columns.unit[column] > 0.0:
                own = self._floor_along(task_of(self.blocks, i), column)
                along = self._direction(i, size)
                square += along * along
                flexibility += along * along / own.curvature
                skew = max(skew, own.fading / sqrt(own.curvature + 1e-300))
        return Floor(square / flexibility, skew * sqrt(square / flexibility))

    cdef bint _may_gain(self, Term term, Py_ssize_t block, Floor floor) noexcept nogil:
        cdef Py_ssize_t i, start = self.blocks.starts[block], stop = self.blocks.starts[block + 1]
        cdef double factor = term.factor[block]
        cdef double size = size_of(self.at.x, start, stop)
        cdef double pull, curvature, target, wish = 0.0
        if size == 0.0:
            pull = pull_of(self.blocks, block, self.at.gradient + start)
            return pull > 0.0 and may_enter(term, factor, pull, floor)
        pull = size_of(self.at.gradient, start, stop)
        curvature = min(
            floor.curvature - pull * floor.fading, floor.curvature / (1.0 + 0.5 * size * floor.fading)
        )
        if not curvature > 0.0:
            return True
        for i in range(start, stop):
            target = self.at.x[i] - self.at.gradient[i] / curvature
            wish += unless_barred(target, self.blocks.lower[i], self.blocks.upper[i]) ** 2
        target = term.penalty.shrink(sqrt(wish), factor / curvature, term.lam)
        return fabs(target - size) > 1e-3 * size

    cdef bint _is_trusted(self, Py_ssize_t block) noexcept nogil:
        """Under a nonconvex loss: whether it is at zero, on many rows that are fitted as well as others."""
        cdef Py_ssize_t i, task, column
        cdef double second, third, total
        cdef const double* sums
        if self.loss.is_convex:
            return True
        for i in range(self.blocks.starts[block], self.blocks.starts[block + 1]):
            if self.at.x[i] != 0.0:
                return False
            task = task_of(self.blocks, i)
            column = column_of(self.blocks, i)
            sums = self.at.sums + task * self.at.task_step + column
            second = sums[self.at.power_step]
            third = sums[2 * self.at.power_step]
            total = self.at.totals[task]
            if second * self.loss.total_weight <= TYPICAL_SHARE * total * self.columns.norm[column]:
                return False
            # On m rows with entries of one size, S₂³/S₃² is m times their curvature.
            if second * (second / third) ** 2 * self.columns.n_rows < MANY_ROWS * total:
                return False
        return True

    cdef Floor _floor_along(self, Py_ssize_t task, Py_ssize_t column) noexcept nogil:
        """With Sₖ = Σ c·|a|ᵏ under the floor c, the curvature is S₂ and the fading S₃/(S₂·radius).

        That is by Cauchy and Schwarz. Let an intercept follow by s times the centred column's deviation σ.
        Then S₃/S₂ grows by at most σ·(1 + s)³/(1 + s²)² − σ, which is under 1.25σ.
        """
        cdef const double* sums = self.at.sums + task * self.at.task_step + column
        cdef double second = sums[self.at.power_step], third = sums[2 * self.at.power_step]
        cdef double mean, total = self.at.totals[task] + 1e-300
        if self.is_centred:
            mean = fabs(sums[0]) / total
            # |a − mean|³ ≤ |a|³ + 3·mean·a² + 3·mean²·|a| + mean³
            third += mean * (3 * second + mean * (3 * sqrt(second * total) + fabs(sums[0])))
            second = max(second - mean * fabs(sums[0]), 0.0)
            third += 1.25 * second * sqrt(second / total)
        return Floor(second, third / (max(second, 1e-300) * self.loss.radius))

    cdef double _flexibility(self, Py_ssize_t block, Py_ssize_t task) except? -1 nogil:
        """uᵀH⁻¹u in one of the block's tasks, with H under the floor. Also lowers the block's share."""
        cdef Py_ssize_t a, b, start = self.blocks.starts[block], stop = self.blocks.starts[block + 1]
        cdef Py_ssize_t first = column_of(self.blocks, start), own = task_of(self.blocks, start) + task
        cdef Py_ssize_t n = self.columns.n_rows, tasks = self.blocks.tasks_each
        cdef int members = <int>((stop - start) // tasks), work_size = 3 * members, failure = 0
        cdef const double* firsts = self.at.sums + own * self.at.task_step + first
        cdef double size = size_of(self.at.x, start, stop), flexibility = 0.0
        self._hessian.fit(members + 6, members)  # LAPACK works in the last three rows
        cdef double[:, ::1] table = as_view(as_table(self._hessian.table))
        cdef int stride = <int>table.shape[1]
        cdef double* direction = &table[members, 0]
        cdef double* units = &table[members + 1, 0]
        cdef double* curvatures = &table[members + 2, 0]
        self.columns.cross(
            self.columns.everything[first:first + members], self.columns.everything[first:first + members],
            floats_at(self.at.curvatures + own * n, n), table[:members, :members], True,
        )
        for a in range(members):  # to correlations, whose eigenvalues compare with the diagonal
            for b in range(a + 1 if self.is_centred else 0):
                table[a, b] -= firsts[a] * firsts[b] / self.at.totals[own]
            units[a] = 1.0 / sqrt(max(table[a, a], 1e-300)) if self.columns.unit[first + a] > 0.0 else 0.0
            direction[a] = units[a] * self._direction(start + a * tasks + task, size)
            for b in range(a + 1):
                table[a, b] = table[a, b] * units[a] * units[b]
        dsyev(
            "V", "U", &members, &table[0, 0], &stride, curvatures,
            &table[members + 3, 0], &work_size, &failure,
        )
        if failure:
            self._shares[block] = 0.0
            return INFINITY
        for a in range(members):
            flexibility += dot(&table[a, 0], direction, members) ** 2 / max(curvatures[a], NULL_AXIS)
            if curvatures[a] > NULL_AXIS:
                self._shares[block] = min(self._shares[block], curvatures[a])
        return flexibility
