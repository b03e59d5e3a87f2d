"""The least f that one block can reach at a given size, with the intercept refitted and the rest held fixed.

Under a convex loss this *profile* is convex in the size, so each sample's tangent lies below all of it.
"""

from libc.math cimport INFINITY, fabs, sqrt
from scipy.linalg.cython_lapack cimport dsyev

from bpiree_dist.core.blocks cimport confined, unless_barred
from bpiree_dist.core.vectors cimport add_scaled, clear, copy, dot

import numpy as np

cdef Py_ssize_t MOST_SAMPLE_STEPS = 25
cdef double FAR_SHARE = 0.05  # of its height above the ceiling, to which a sample is found


cdef class Profile:
    def __init__(self, Restriction f):
        self.f = f
        self.tasks = f.tasks
        cdef double[:, :, ::1] tables = np.zeros((12, self.tasks, f.blocks.largest_group))
        self.values = tables[0]
        self._given = tables[1]
        self._anchor = tables[2]
        self._room = tables[3]
        self._kept_values = tables[4]
        self._direction = tables[5]
        self._target = tables[6]
        self._anchor_gradient = tables[7]
        self._is_free = tables[8]
        self._axis_curvatures = tables[9]
        self._axis_values = tables[10]
        self._axis_pulls = tables[11]
        self.shifts, self._kept_shifts, self._steps = np.zeros((3, self.tasks))
        self._hessians = Scratch()
        self._eigen = Scratch()

    cdef int take(self, Py_ssize_t block, const Standing* at, bint may_relax) except -1 nogil:
        """Turn to this block, as the point has it."""
        cdef Py_ssize_t task, j, start = self.f.blocks.starts[block]
        self.f.take(block, at, may_relax)
        self.members = self.f.members
        self.lower = &self.f.blocks.lower[start]
        self.upper = &self.f.blocks.upper[start]
        self._has_expansion = False
        for task in range(self.tasks):
            self.shifts[task] = 0.0
            for j in range(self.members):
                self.values[task, j] = self._given[task, j] = at.x[start + j * self.tasks + task]
                self.f.gradient[task, j] = at.gradient[start + j * self.tasks + task]
        return 0

    cdef double face(self, int side) noexcept nogil:
        """Point a block at zero downhill, or with a `side` of ±1, an entry that way. Returns f's slope."""
        cdef Py_ssize_t task, j
        cdef double square = 0.0
        if side:
            self._direction[0, 0] = side
            return side * self.f.gradient[0, 0]
        for task in range(self.tasks):
            for j in range(self.members):
                self._direction[task, j] = self._unless_barred(-self.f.gradient[task, j], task, j)
                square += self._direction[task, j] ** 2
        return -sqrt(square)

    cdef double largest_size(self) noexcept nogil:
        """That its bounds allow, the way that it faces. Only a single entry has any but 0 and infinity."""
        if self.members * self.tasks > 1:
            return INFINITY
        return self.upper[0] if self._direction[0, 0] > 0.0 else -self.lower[0]

    cdef double _unless_barred(self, double value, Py_ssize_t task, Py_ssize_t member) noexcept nogil:
        cdef Py_ssize_t i = member * self.tasks + task
        return unless_barred(value, self.lower[i], self.upper[i])

    cdef void _set_size(self, double size) noexcept nogil:
        """Give the values this size, along `_direction`. The intercept follows their mean."""
        cdef Py_ssize_t task, j
        cdef double value, square = 0.0
        for task in range(self.tasks):
            square += dot(&self._direction[task, 0], &self._direction[task, 0], self.members)
        for task in range(self.tasks):
            for j in range(self.members):
                value = self._direction[task, j] * (size / sqrt(square)) if square > 0.0 else 0.0
                value = confined(value, self.lower[j * self.tasks + task], self.upper[j * self.tasks + task])
                self.shifts[task] -= (value - self.values[task, j]) * self.f.means[task, j]
                self.values[task, j] = value

    cdef int sample(self, double size, double ceiling, double negligible, Sample* out) except -1 nogil:
        """By damped Newton's steps, which start along `face`, and then from where the last sample ended.

        They end once they promise no more than is `negligible`, with some leeway far above the `ceiling`.
        Twice what was left for that reason is taken off the level, so that its tangent errs on the safe side.
        """
        cdef Py_ssize_t task, j
        cdef double promised, leeway, along = 0.0
        self._set_size(size)
        self._evaluate()
        if not self.f.level < INFINITY:
            out[0] = Sample(size, INFINITY, INFINITY, 0.0)
            return 0
        for _ in range(MOST_SAMPLE_STEPS):
            promised = self._aim(size)
            leeway = self._leeway(ceiling)
            if not (promised > negligible + leeway and self._step(size)):
                break
        for task in range(self.tasks if size > 0.0 else 0):
            for j in range(self.members):
                along += self.f.gradient[task, j] * self.values[task, j] / size
                self._direction[task, j] = self.values[task, j]
        out[0] = Sample(size, self.f.level - 2.0 * min(promised, leeway), along, self.f.falling)
        return 0

    cdef double _leeway(self, double ceiling) noexcept nogil:
        """Only where Newton's promise can be trusted: for an entry, whose intercept has a short way to go."""
        cdef bint is_short = fabs(self.f.pulls[0]) < 0.25 * self.f.loss.radius * self.f.totals[0]
        if self.members * self.tasks > 1 or not is_short:
            return 0.0
        return FAR_SHARE * max(self.f.level - ceiling, 0.0)

    cdef double level_at(self, const double[:, ::1] values, const double[::1] shifts) except? -1 nogil:
        self.f.evaluate(values, self._given, shifts)
        return self.f.level

    cdef double _aim(self, double size) except -1 nogil:
        """Put Newton's target in `_direction`. Returns the fall that it promises, with the intercept's."""
        cdef Py_ssize_t task
        cdef double promised = 0.0
        for task in range(self.tasks):
            copy(&self._direction[task, 0], &self.values[task, 0], self.members)
            if self.f.intercept:
                promised += 0.5 * self.f.pulls[task] ** 2 / self.f.totals[task]
        if size > 0.0 and self.members * self.tasks > 1:
            promised += self._aim_on_sphere(size)
        return promised

    cdef int _step(self, double size) except -1 nogil:
        """Go towards the target as far as f falls. Returns whether it did."""
        cdef Py_ssize_t attempt, task, j
        cdef double level = self.f.level, length = 1.0, stride = 8 * self.f.loss.radius
        cdef double farthest, change
        for task in range(self.tasks):
            self._kept_shifts[task] = self.shifts[task]
            self._steps[task] = -self.f.pulls[task] / self.f.totals[task] if self.f.intercept else 0.0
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
            if self.f.level < level:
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
        self.f.columns.runner.poll()
        if not (self.f.loss.is_quadratic and self.members <= LARGEST_SOLVED):
            return self.f.evaluate(self.values, self._given, self.shifts)
        if not self._has_expansion:
            self.f.evaluate(self.values, self._given, self.shifts)
            self._take_hessians()
            self._has_expansion = True
            self._anchor_level = self.f.level
            for task in range(self.tasks):
                copy(&self._anchor[task, 0], &self.values[task, 0], self.members)
                copy(&self._anchor_gradient[task, 0], &self.f.gradient[task, 0], self.members)
        self.f.level = self._anchor_level
        for task in range(self.tasks):
            for j in range(self.members):
                self._room[task, j] = self.values[task, j] - self._anchor[task, j]
            for j in range(self.members):
                row = &self._hessians.table[task * self.members + j, 0]
                bent = dot(row, &self._room[task, 0], self.members)
                self.f.gradient[task, j] = self._anchor_gradient[task, j] + bent
                self.f.level += self._room[task, j] * (self._anchor_gradient[task, j] + 0.5 * bent)
        return 0

    cdef int _take_hessians(self) except -1 nogil:
        cdef Py_ssize_t task, members = self.members
        self._hessians.fit(self.tasks * members, members)
        for task in range(self.tasks):
            self.f.hessian(task, self._hessians.table[task * members:(task + 1) * members, :members])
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
        cdef bint has_axes = members <= LARGEST_SOLVED and self._diagonalise()
        if not has_axes:
            self._take_columns_as_axes()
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
                if has_axes:
                    axis = &self._eigen.table[task * members + a, 0]
                    add_scaled(&self._direction[task, 0], new, axis, members)
                else:
                    self._direction[task, a] = new
            for a in range(members):
                self._direction[task, a] = self._unless_barred(self._direction[task, a], task, a)
        return promised

    cdef int _diagonalise(self) except -1 nogil:
        """Put the axes of each task's Hessian in the rows of `_eigen`, and fill the tables along them.

        An entry that its bound holds at zero is left out. Returns whether LAPACK found the axes.
        """
        cdef Py_ssize_t task, a, b, first
        cdef int members = <int>self.members, work_size = 3 * members, failure = 0
        cdef int stride
        cdef double curvature, slope
        cdef const double* axis
        cdef bint is_held
        if not self.f.loss.is_quadratic:
            self._take_hessians()
        self._eigen.fit(self.tasks * members + 3, members)  # LAPACK works in the last three rows
        stride = <int>self._eigen.table.shape[1]
        for task in range(self.tasks):
            first = task * members
            for a in range(members):
                slope = self._unless_barred(-self.f.gradient[task, a] or -1.0, task, a)
                is_held = self.values[task, a] == 0.0 and slope == 0.0
                self._is_free[task, a] = not is_held
                self._room[task, a] = self.f.gradient[task, a] * self._is_free[task, a]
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
                if failure:
                    return False
            for a in range(members):
                axis = &self._eigen.table[first + a, 0]
                curvature = max(self._axis_curvatures[task, a], 1e-300)
                slope = dot(axis, &self._room[task, 0], members)
                self._axis_curvatures[task, a] = curvature
                self._axis_values[task, a] = dot(axis, &self.values[task, 0], members)
                self._axis_pulls[task, a] = curvature * self._axis_values[task, a] - slope
        return True

    cdef void _take_columns_as_axes(self) noexcept nogil:
        """For a group without axes of its own: a diagonal Hessian, from the loss's mean curvature."""
        cdef Py_ssize_t task, a
        cdef double mean_curvature, curvature, pull
        for task in range(self.tasks):
            mean_curvature = self.f.totals[task] / self.f.loss.total_weight
            for a in range(self.members):
                curvature = mean_curvature * self.f.columns.norm[self.f.first_column + a]
                pull = curvature * self.values[task, a] - self.f.gradient[task, a]
                self._axis_curvatures[task, a] = curvature
                self._axis_values[task, a] = self.values[task, a]
                self._axis_pulls[task, a] = self._unless_barred(pull, task, a)
