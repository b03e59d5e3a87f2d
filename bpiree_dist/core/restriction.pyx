"""f as a function of one block and its tasks' intercepts, while the rest of a point is held fixed."""

from libc.math cimport INFINITY, fabs, sqrt

from bpiree_dist.core.blocks cimport column_of, task_of
from bpiree_dist.core.losses cimport DIAGONAL, RUN, Sum, add_to, runs_in
from bpiree_dist.core.vectors cimport clear, copy

import numpy as np

# Classes that move against each other meet up to twice the curvature of each one's own, which Newton's steps
# would overshoot.
cdef double RIVALRY = 1.4


cdef inline double flat_curvature(Loss loss) noexcept nogil:
    """What each row is given beside its own, so that Newton's steps are finite."""
    return 1e-12 * (loss.bound or 1e-100)


cdef class Restriction:
    """For any loss and block, from all the rows."""

    def __init__(self, Columns columns, Blocks blocks, Loss loss, bint intercept):
        self.columns = columns
        self.blocks = blocks
        self.loss = loss
        self.intercept = intercept
        self.tasks = blocks.tasks_each
        self.pulls, self.totals = np.zeros((2, self.tasks))
        self.gradient, self.means = np.zeros((2, self.tasks, blocks.largest_group))
        self.z, self._moved, self._residual, self._diagonal = np.empty((4, blocks.n_tasks, columns.n_rows))
        self._vectors = np.empty((2 * self.tasks, columns.n_rows))
        self._room = np.empty((2 * self.tasks, blocks.largest_group))

    cdef void begin(self, const Standing* at) noexcept nogil:
        """Turn to another point."""
        copy(&self.z[0, 0], at.z, self.z.shape[0] * self.z.shape[1])

    cdef int take(self, Py_ssize_t block, const Standing* at, bint may_relax) except -1 nogil:
        cdef Py_ssize_t task, start = self.blocks.starts[block]
        self.first_column = column_of(self.blocks, start)
        self.first_task = task_of(self.blocks, start)
        self.members = (self.blocks.starts[block + 1] - start) // self.tasks
        self.floor = self.loss.floors[self.loss.problem]
        self.valley = INFINITY
        for task in range(self.tasks):
            clear(&self.means[task, 0], self.members)
        return 0

    cdef int evaluate(
        self, const double[:, ::1] values, const double[:, ::1] given, const double[::1] shifts
    ) except -1 nogil:
        """Where the block has these values, in place of those `given` at the point."""
        cdef Py_ssize_t task, own, j, i, tasks = self.tasks, members = self.members, n = self.z.shape[1]
        cdef Py_ssize_t start = self.first_column, stop = self.first_column + self.members
        cdef double bend, total, pull, mean, flat = flat_curvature(self.loss)
        cdef double stiffening = RIVALRY if self.loss.joins_tasks and tasks > 1 else 1.0
        for task in range(tasks):
            for j in range(members):
                self._room[task, j] = values[task, j] - given[task, j]
        self.columns.combine(
            self.columns.everything[start:stop], self._room[:tasks, :members], self._vectors[:tasks]
        )
        copy(&self._moved[0, 0], &self.z[0, 0], self.z.shape[0] * n)
        for task in range(tasks):
            for i in range(n):
                self._moved[self.first_task + task, i] += self._vectors[task, i] + shifts[task]
        self.loss.evaluate(self._moved, DIAGONAL, &self.level, self._residual, self._diagonal)
        if self.loss.joins_tasks:
            self.loss.curvature_floor(self._moved, self._diagonal)
        for task in range(tasks):
            own = self.first_task + task
            total = pull = 0.0
            for i in range(n):
                bend = stiffening * fabs(self._diagonal[own, i]) + flat * self.loss.weights[i]
                self._vectors[task, i] = self._residual[own, i]
                self._vectors[tasks + task, i] = bend
                pull += self._residual[own, i]
                total += bend
            self.pulls[task] = pull
            self.totals[task] = total
        if not self.level < INFINITY:
            return 0
        cdef Py_ssize_t lines = 2 * tasks if self.intercept else tasks
        self.columns.correlate(
            self.columns.everything[start:stop], self._vectors[:lines], self._room[:lines, :members]
        )
        for task in range(tasks):
            for j in range(members):
                mean = self._room[tasks + task, j] / self.totals[task] if self.intercept else 0.0
                self.means[task, j] = mean
                self.gradient[task, j] = self._room[task, j] - mean * self.pulls[task]
        return 0

    cdef int hessian(self, Py_ssize_t task, double[:, ::1] out) except -1 nogil:
        """The task's, at the last evaluation, as its intercept follows."""
        cdef Py_ssize_t a, b, start = self.first_column, stop = self.first_column + self.members
        self.columns.cross(
            self.columns.everything[start:stop], self.columns.everything[start:stop],
            self._vectors[self.tasks + task], out, True,
        )
        for a in range(self.members):
            for b in range(self.members):
                out[a, b] -= self.totals[task] * self.means[task, a] * self.means[task, b]
        return 0

    cdef int accept(self) except -1 nogil:
        """Move the point to where the last evaluation was."""
        copy(&self.z[0, 0], &self._moved[0, 0], self.z.shape[0] * self.z.shape[1])
        return 0


cdef class OwnRows(Restriction):
    """For blocks of one column and a loss that has `terms`, at a cost that follows the column's nonzeros.

    The other rows all move alike, with the intercept. So they act as one row, whose loss is replaced by the
    lower bound that their curvature floor gives. That *relaxed* f is exact where they have not moved.
    """

    def __init__(self, Columns columns, Blocks blocks, Loss loss, bint intercept):
        Restriction.__init__(self, columns, blocks, loss, intercept)
        self._margins = self._moved
        self._losses = self._diagonal
        self._slopes = self._residual
        self._entries = self._vectors[0]
        self._rows = np.empty(columns.n_rows, np.int64)
        self._slope_totals = np.empty(blocks.n_tasks)
        self._other_slopes, self._other_curvatures = np.empty((2, self.tasks))
        self._changes, self._shifts, self._bends = np.empty((3, self.tasks))

    cdef void begin(self, const Standing* at) noexcept nogil:
        cdef Py_ssize_t row
        Restriction.begin(self, at)
        clear(&self._slopes[0, 0], self.z.shape[0] * self.z.shape[1])
        clear(&self._slope_totals[0], self.z.shape[0])
        self._count = 0
        for row in range(self.z.shape[1]):
            self._rows[self._count] = row
            self._entries[row] = 0.0
            self._count += self.loss.weights[row] > 0.0
        self._note()

    cdef void _note(self) noexcept nogil:
        """Bring what is kept of the rows in hand into line with z."""
        cdef Py_ssize_t task, piece, first, k, row
        cdef double slope
        cdef RunTerms run
        for k in range(self._count):
            self.loss.margins(self.z, self._rows[k], self._margins)
        for task in range(self.z.shape[0]):
            for piece in range(runs_in(self._count)):
                first = piece * RUN
                for k in range(self._terms_from(task, first, 0.0, 0.0, &run)):
                    row = self._rows[first + k]
                    slope = self.loss.weights[row] * run.slopes[k]
                    self._slope_totals[task] += slope - self._slopes[task, row]
                    self._slopes[task, row] = slope
                    self._losses[task, row] = self.loss.weights[row] * run.values[k]

    cdef Py_ssize_t _terms_from(
        self, Py_ssize_t own, Py_ssize_t first, double change, double shift, RunTerms* out
    ) noexcept nogil:
        """Of a run of the rows in hand, after this move in one task. Returns how many it has."""
        cdef Py_ssize_t k, row, count = min(<Py_ssize_t>RUN, self._count - first)
        cdef double margins[RUN]
        cdef double responses[RUN]
        for k in range(count):
            row = self._rows[first + k]
            margins[k] = self._margins[own, row] + (shift + change * self._entries[first + k])
            responses[k] = self.loss.responses[self.loss.problem, own, row]
        self.loss.run_terms(margins, responses, count, DIAGONAL, out)
        return count

    cdef int take(self, Py_ssize_t block, const Standing* at, bint may_relax) except -1 nogil:
        Restriction.take(self, block, at, may_relax)
        self._other_entry = -self.columns.centre[self.first_column] * self.columns.unit[self.first_column]
        self._list_rows(may_relax and (self.intercept or self._other_entry == 0.0))
        if not self._sum_others(at):
            self._list_rows(False)
            self._sum_others(at)
        return 0

    cdef int _list_rows(self, bint may_leave_out) except -1 nogil:
        """Those that count: all, or only where the column is not zero."""
        cdef Py_ssize_t k, row, column = self.first_column, listed = self.z.shape[1]
        cdef double largest = 0.0
        if may_leave_out:
            listed = self.columns.nonzeros(column, self._rows, self._entries)
        else:
            self.columns.expand(self.columns.everything[column:column + 1], self._vectors[:1])
        self._count = 0
        for k in range(listed):
            row = self._rows[k] if may_leave_out else k
            if self.loss.weights[row] > 0.0:
                self._rows[self._count] = row
                self._entries[self._count] = self._entries[k]
                self._count += 1
                largest = max(largest, fabs(self._entries[k]))
        self.valley = self.loss.radius / largest
        self.is_relaxed = self.intercept and listed < self.z.shape[1]
        return 0

    cdef bint _sum_others(self, const Standing* at) noexcept nogil:
        """Also raises the floor. Returns whether they have the curvature to hold the intercepts."""
        cdef Py_ssize_t task, own, k, row, n = self.z.shape[1]
        cdef double slope, curvature, spare, least = 0.0, radius = self.loss.radius
        cdef Sum loss = Sum(0.0, 0.0)
        for task in range(self.tasks):
            own = self.first_task + task
            slope = self._slope_totals[own]
            curvature = at.totals[own]
            for k in range(self._count):
                row = self._rows[k]
                add_to(&loss, self._losses[own, row])
                slope -= self._slopes[own, row]
                curvature -= at.curvatures[own * n + row]
            self._other_slopes[task] = slope if self.is_relaxed else 0.0
            self._other_curvatures[task] = curvature if self.is_relaxed else 0.0
            if self.is_relaxed:
                spare = curvature - fabs(slope) / radius
                if not spare > 0.25 * at.totals[own]:
                    return False
                least -= 2.0 * (slope / (sqrt(curvature) + sqrt(spare))) ** 2  # the minimum of `_others`
        self._other_loss = at.value - loss.total
        if self.floor == 0.0:  # then no row's loss is negative
            self.floor = self._other_loss + least
        return True

    cdef Terms _others(self, Py_ssize_t task, double shift) noexcept nogil:
        """A lower bound on the change of their loss; see `Loss.curvature_floor`."""
        cdef double slope = self._other_slopes[task], curvature = self._other_curvatures[task]
        cdef double fading = 1.0 / (2.0 + fabs(shift) / self.loss.radius)
        return Terms(
            shift * (slope + curvature * shift * fading),
            slope + curvature * shift * fading * (1.0 + 2.0 * fading),
            8.0 * curvature * fading * fading * fading,
        )

    cdef int evaluate(
        self, const double[:, ::1] values, const double[:, ::1] given, const double[::1] shifts
    ) except -1 nogil:
        cdef Py_ssize_t task, piece, first, k
        cdef double change, entry, weight, loss, slope, bend, part, mean, falling = 0.0
        cdef double pull, along, total, moment, square  # Σ slope·entryᵏ and Σ bend·entryᵏ
        cdef double flat = flat_curvature(self.loss)
        cdef Sum level = Sum(self._other_loss, 0.0)
        cdef Terms others
        cdef RunTerms run
        for task in range(self.tasks):
            change = self._changes[task] = values[task, 0] - given[task, 0]
            self._shifts[task] = shifts[task]
            entry = self._other_entry
            others = self._others(task, shifts[task] + change * entry)
            add_to(&level, others.value)
            pull = others.slope
            along = others.slope * entry
            total = others.bend
            moment = others.bend * entry
            square = others.bend * entry * entry
            for piece in range(runs_in(self._count)):
                first = piece * RUN
                part = 0.0
                for k in range(self._terms_from(self.first_task + task, first, change, shifts[task], &run)):
                    entry = self._entries[first + k]
                    weight = self.loss.weights[self._rows[first + k]]
                    loss = weight * run.values[k]
                    slope = weight * run.slopes[k]
                    bend = weight * (fabs(run.bends[k]) + flat)
                    part += loss
                    falling += loss * (slope * entry * values[task, 0] < 0.0)
                    pull += slope
                    along += slope * entry
                    total += bend
                    moment += bend * entry
                    square += bend * entry * entry
                add_to(&level, part)
            mean = moment / total if self.intercept else 0.0
            self.pulls[task] = pull
            self.totals[task] = total
            self.means[task, 0] = mean
            self.gradient[task, 0] = along - mean * pull
            self._bends[task] = square - mean * moment
        self.level = level.total
        self.falling = falling
        return 0

    cdef int hessian(self, Py_ssize_t task, double[:, ::1] out) except -1 nogil:
        out[0, 0] = self._bends[task]
        return 0

    cdef int accept(self) except -1 nogil:
        """The other rows must not have moved."""
        cdef Py_ssize_t task, k
        for k in range(self._count):
            for task in range(self.tasks):
                self.z[self.first_task + task, self._rows[k]] += (
                    self._shifts[task] + self._changes[task] * self._entries[k]
                )
        self._note()
        return 0
