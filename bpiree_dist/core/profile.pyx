"""The least f that one block can reach at a given size, with the intercept refitted and the rest held fixed.

Under a convex loss this *profile* is convex in the size, so each sample's tangent lies below all of it.
"""

from libc.math cimport INFINITY, fabs, sqrt
from scipy.linalg.cython_lapack cimport dsyev

from bpiree_dist.core.blocks cimport column_of, task_of
from bpiree_dist.core.losses cimport DIAGONAL
from bpiree_dist.core.vectors cimport add_scaled, clear, copy, dot

import numpy as np

cdef Py_ssize_t LARGEST_SOLVED = 256  # columns; a larger group turns by gradient steps, and holds no Hessian
cdef Py_ssize_t MOST_SAMPLE_STEPS = 25


cdef class Profile:
    def __init__(self, Columns columns, Blocks blocks, bint intercept):
        self.columns = columns
        self.blocks = blocks
        self.intercept = intercept
        self.tasks = blocks.tasks_each
        self._origin, self._z, self._residual, self._diagonal = np.empty((4, blocks.n_tasks, columns.n_rows))
        self._vectors = np.empty((2 * self.tasks, columns.n_rows))
        cdef double[:, :, ::1] tables = np.zeros((12, self.tasks, blocks.largest_group))
        self.values = tables[0]
        self._given = tables[1]
        self._gradient = tables[2]
        self._means = tables[3]
        self._kept_values = tables[4]
        self._direction = tables[5]
        self._target = tables[6]
        self._anchor_gradient = tables[7]
        self._is_free = tables[8]
        self._axis_curvatures = tables[9]
        self._axis_values = tables[10]
        self._axis_pulls = tables[11]
        self._room = np.empty((2 * self.tasks, blocks.largest_group))
        self.shifts, self._kept_shifts, self._steps, self._pulls, self._totals = np.zeros((5, self.tasks))
        self._hessians = Scratch()
        self._eigen = Scratch()

    cdef int take(self, Py_ssize_t block, const double[:, ::1] z, const double* x) except -1 nogil:
        """Turn to this block of the point x, whose predictions are z."""
        cdef Py_ssize_t task, j, start = self.blocks.starts[block]
        self.first_column = column_of(self.blocks, start)
        self.first_task = task_of(self.blocks, start)
        self.members = (self.blocks.starts[block + 1] - start) // self.tasks
        self.lower = self.blocks.lower[block]
        self._has_expansion = False
        for task in range(self.blocks.n_tasks):
            copy(&self._origin[task, 0], &z[task, 0], z.shape[1])
            copy(&self._z[task, 0], &z[task, 0], z.shape[1])
        for task in range(self.tasks):
            self.shifts[task] = 0.0
            for j in range(self.members):
                self.values[task, j] = self._given[task, j] = x[start + j * self.tasks + task]
                self._means[task, j] = 0.0
        return 0

    cdef void face(self, const double* gradient) noexcept nogil:
        """Point the block downhill from zero, by this gradient or else by that of the last sample."""
        cdef Py_ssize_t task, j
        cdef double slope
        for task in range(self.tasks):
            for j in range(self.members):
                slope = gradient[j * self.tasks + task] if gradient else self._gradient[task, j]
                self._direction[task, j] = max(-slope, self.lower)

    cdef void _set_size(self, double size) noexcept nogil:
        """Give the values this size, along `_direction`. The intercept follows their mean."""
        cdef Py_ssize_t task, j
        cdef double value, square = 0.0
        for task in range(self.tasks):
            square += dot(&self._direction[task, 0], &self._direction[task, 0], self.members)
        for task in range(self.tasks):
            for j in range(self.members):
                value = self._direction[task, j] * (size / sqrt(square)) if square > 0.0 else 0.0
                self.shifts[task] -= (value - self.values[task, j]) * self._means[task, j]
                self.values[task, j] = value

    cdef int sample(self, double size, double negligible, Sample* out) except -1 nogil:
        """By damped Newton's steps, until they promise no more than is `negligible`.

        They start along `face`, and then from where the last sample ended. At zero the slope is the steepest.
        """
        cdef Py_ssize_t task, j
        cdef double along = 0.0
        self._set_size(size)
        self._evaluate()
        for _ in range(MOST_SAMPLE_STEPS if self._level < INFINITY else 0):
            if not (self._aim(size) > negligible and self._step(size)):
                break
        for task in range(self.tasks):
            for j in range(self.members):
                if size > 0.0:
                    along += self._gradient[task, j] * self.values[task, j] / size
                    self._direction[task, j] = self.values[task, j]
                else:
                    along += max(-self._gradient[task, j], self.lower) ** 2
        out[0] = Sample(size, self._level, along if size > 0.0 else -sqrt(along))
        if not self._level < INFINITY:
            out[0] = Sample(size, INFINITY, INFINITY)
        return 0

    cdef double _aim(self, double size) except -1 nogil:
        """Put Newton's target in `_direction`. Returns the fall that it promises, with the intercept's."""
        cdef Py_ssize_t task
        cdef double promised = 0.0
        for task in range(self.tasks):
            copy(&self._direction[task, 0], &self.values[task, 0], self.members)
            if self.intercept:
                promised += 0.5 * self._pulls[task] ** 2 / self._totals[task]
        if size > 0.0 and self.members * self.tasks > 1:
            promised += self._aim_on_sphere(size)
        return promised

    cdef int _step(self, double size) except -1 nogil:
        """Go towards the target as far as f falls. Returns whether it did."""
        cdef Py_ssize_t attempt, task, j
        cdef double level = self._level, length = 1.0, stride = 8 * self.loss.radius
        cdef double farthest, change
        for task in range(self.tasks):
            self._kept_shifts[task] = self.shifts[task]
            self._steps[task] = -self._pulls[task] / self._totals[task] if self.intercept else 0.0
            farthest = stride + fabs(self.shifts[task])
            self._steps[task] = max(-farthest, min(self._steps[task], farthest))
            copy(&self._kept_values[task, 0], &self.values[task, 0], self.members)
            copy(&self._target[task, 0], &self._direction[task, 0], self.members)
        for attempt in range(9):
            if attempt == 8:
                length = 0.0  # back to where it was
            for task in range(self.tasks):
                self.shifts[task] = self._kept_shifts[task] + length * self._steps[task]
                for j in range(self.members):
                    self.values[task, j] = self._kept_values[task, j]
                    change = self._target[task, j] - self.values[task, j]
                    self._direction[task, j] = self.values[task, j] + length * change
            self._set_size(size)
            self._evaluate()
            if self._level < level:
                return length > 0.0
            length /= 4
        return False

    cdef int _evaluate(self) except -1 nogil:
        """f at the values and shifts, and its gradient as the intercept follows.

        Least squares needs the rows once, and is its own expansion from then on.
        """
        cdef Py_ssize_t task, j
        cdef const double* row
        cdef double bent
        if not (self.loss.is_quadratic and self.members <= LARGEST_SOLVED):
            return self._evaluate_on_rows()
        if not self._has_expansion:
            self._evaluate_on_rows()
            self._take_hessians()
            self._has_expansion = True
            self._anchor_level = self._level
            for task in range(self.tasks):
                copy(&self._given[task, 0], &self.values[task, 0], self.members)
                copy(&self._anchor_gradient[task, 0], &self._gradient[task, 0], self.members)
        self._level = self._anchor_level
        for task in range(self.tasks):
            for j in range(self.members):
                self._room[task, j] = self.values[task, j] - self._given[task, j]
            for j in range(self.members):
                row = &self._hessians.table[task * self.members + j, 0]
                bent = dot(row, &self._room[task, 0], self.members)
                self._gradient[task, j] = self._anchor_gradient[task, j] + bent
                self._level += self._room[task, j] * (self._anchor_gradient[task, j] + 0.5 * bent)
        return 0

    cdef int _evaluate_on_rows(self) except -1 nogil:
        cdef Py_ssize_t task, own, j, i, tasks = self.tasks, members = self.members, n = self._z.shape[1]
        cdef Py_ssize_t start = self.first_column, stop = self.first_column + self.members
        cdef double bend, total, pull, mean, flat = 1e-12 * (self.loss.bound or 1e-100)
        self.columns.runner.poll()
        for task in range(tasks):
            for j in range(members):
                self._room[task, j] = self.values[task, j] - self._given[task, j]
        self.columns.combine(
            self.columns.everything[start:stop], self._room[:tasks, :members], self._vectors[:tasks]
        )
        for task in range(tasks):
            own = self.first_task + task
            for i in range(n):
                self._z[own, i] = self._origin[own, i] + self._vectors[task, i] + self.shifts[task]
        self.loss.evaluate(self._z, DIAGONAL, &self._level, self._residual, self._diagonal)
        if self.loss.joins_tasks:
            self.loss.curvature_floor(self._z, self._diagonal)
        for task in range(tasks):
            own = self.first_task + task
            total = pull = 0.0
            for i in range(n):
                bend = fabs(self._diagonal[own, i]) + flat * self.loss.weights[i]
                self._vectors[task, i] = self._residual[own, i]
                self._vectors[tasks + task, i] = bend
                pull += self._residual[own, i]
                total += bend
            self._pulls[task] = pull
            self._totals[task] = total
        if not self._level < INFINITY:
            return 0
        cdef Py_ssize_t lines = 2 * tasks if self.intercept else tasks
        self.columns.correlate(
            self.columns.everything[start:stop], self._vectors[:lines], self._room[:lines, :members]
        )
        for task in range(tasks):
            for j in range(members):
                mean = self._room[tasks + task, j] / self._totals[task] if self.intercept else 0.0
                self._means[task, j] = mean
                self._gradient[task, j] = self._room[task, j] - mean * self._pulls[task]
        return 0

    cdef int _take_hessians(self) except -1 nogil:
        """Each task's, as the intercept follows, at the last evaluation on the rows."""
        cdef Py_ssize_t task, first, a, b, members = self.members
        cdef Py_ssize_t start = self.first_column, stop = self.first_column + self.members
        self._hessians.fit(self.tasks * members, members)
        for task in range(self.tasks):
            first = task * members
            self.columns.cross(
                self.columns.everything[start:stop], self.columns.everything[start:stop],
                self._vectors[self.tasks + task], self._hessians.table[first:first + members, :members], True,
            )
            for a in range(members):
                for b in range(members):
                    self._hessians.table[first + a, b] -= (
                        self._totals[task] * self._means[task, a] * self._means[task, b]
                    )
        return 0

    cdef double _aim_on_sphere(self, double size) except -1 nogil:
        """Put in `_direction` the quadratic's least point of this size. Returns the fall to there.

        It is a ridge regression's, whose value along each axis is pull/(curvature + ridge). So seek the ridge
        that gives this size.
        """
        cdef Py_ssize_t task, a, members = self.members
        cdef double square, slope, ridge, stiffness, old, new, mean_pull
        cdef double pulls = 0.0, stiffest = 0.0, promised = 0.0
        cdef const double* axis
        self._diagonalise()
        for task in range(self.tasks):
            for a in range(members):
                pulls += self._axis_pulls[task, a] ** 2
                stiffest = max(stiffest, self._axis_curvatures[task, a])
        ridge = max(sqrt(pulls) / size - stiffest, 1e-13 * stiffest)
        for _ in range(30):  # Newton's steps on 1/‖values‖, which is all but linear in the ridge
            square = slope = 0.0
            for task in range(self.tasks):
                for a in range(members):
                    stiffness = self._axis_curvatures[task, a] + ridge
                    new = self._axis_pulls[task, a] / stiffness
                    square += new * new
                    slope += new * new / stiffness
            if not sqrt(square) > size * (1.0 + 1e-9):
                break
            ridge += (sqrt(square) / size - 1.0) * square / slope
        if not square > 0.0:
            return 0.0
        for task in range(self.tasks):
            clear(&self._direction[task, 0], members)
            for a in range(members):
                stiffness = self._axis_curvatures[task, a] + ridge
                old = self._axis_values[task, a]
                new = self._axis_pulls[task, a] / stiffness * size / sqrt(square)
                mean_pull = self._axis_pulls[task, a] - 0.5 * self._axis_curvatures[task, a] * (new + old)
                promised += (new - old) * mean_pull
                if members > LARGEST_SOLVED:
                    self._direction[task, a] = new
                else:
                    axis = &self._eigen.table[task * members + a, 0]
                    add_scaled(&self._direction[task, 0], new, axis, members)
            for a in range(members):
                self._direction[task, a] = max(self._direction[task, a], self.lower)
        return promised

    cdef int _diagonalise(self) except -1 nogil:
        """Put the axes of each task's Hessian in the rows of `_eigen`, and fill the tables along them.

        An entry that its bound holds at zero is left out. `_direction` is left with the others' gradient.
        """
        cdef Py_ssize_t task, a, b, first
        cdef int members = <int>self.members, work_size = 3 * members, failure = 0
        cdef int stride
        cdef double curvature, slope
        cdef const double* axis
        cdef bint is_held
        if members > LARGEST_SOLVED:
            self._take_columns_as_axes()
            return 0
        if not self.loss.is_quadratic:
            self._take_hessians()
        self._eigen.fit(self.tasks * members + 3, members)  # LAPACK works in the last three rows
        stride = <int>self._eigen.table.shape[1]
        for task in range(self.tasks):
            first = task * members
            for a in range(members):
                is_held = self.values[task, a] == self.lower and self._gradient[task, a] >= 0.0
                self._is_free[task, a] = not is_held
                self._direction[task, a] = self._gradient[task, a] * self._is_free[task, a]
                for b in range(a + 1):
                    self._eigen.table[first + a, b] = (
                        self._hessians.table[first + a, b] * self._is_free[task, a] * self._is_free[task, b]
                    )
            if members == 1:
                self._axis_curvatures[task, 0] = self._eigen.table[first, 0]
                self._eigen.table[first, 0] = 1.0
            else:
                dsyev(
                    "V", "U", &members, &self._eigen.table[first, 0], &stride,
                    &self._axis_curvatures[task, 0],
                    &self._eigen.table[self.tasks * members, 0], &work_size, &failure,
                )
            for a in range(members):
                axis = &self._eigen.table[first + a, 0]
                curvature = max(self._axis_curvatures[task, a], 1e-300)
                slope = dot(axis, &self._direction[task, 0], members)
                self._axis_curvatures[task, a] = curvature
                self._axis_values[task, a] = dot(axis, &self.values[task, 0], members)
                self._axis_pulls[task, a] = curvature * self._axis_values[task, a] - slope
        return 0

    cdef void _take_columns_as_axes(self) noexcept nogil:
        """For a group too large for a Hessian: a diagonal one, from the loss's mean curvature."""
        cdef Py_ssize_t task, a
        cdef double mean_curvature, curvature, pull
        for task in range(self.tasks):
            mean_curvature = self._totals[task] / self.loss.total_weight
            for a in range(self.members):
                curvature = mean_curvature * self.columns.norm[self.first_column + a]
                pull = curvature * self.values[task, a] - self._gradient[task, a]
                self._axis_curvatures[task, a] = curvature
                self._axis_values[task, a] = self.values[task, a]
                self._axis_pulls[task, a] = max(pull, self.lower)
