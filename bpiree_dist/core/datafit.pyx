"""The loss's part of F on a working set: its value and gradient at the present point, and along a step."""

from bpiree_dist.core.blocks cimport column_of, size_of
from bpiree_dist.core.losses cimport DIAGONAL, GRADIENT
from bpiree_dist.core.tuning cimport BLURRED
from bpiree_dist.core.vectors cimport add_scaled, clear, copy

import numpy as np


cdef class Datafit:
    """From the columns. `offsets` is None, or is shaped (problems, tasks, n)."""

    def __init__(self, Columns columns, Blocks blocks, Loss loss, Augmentation augmentation, offsets):
        self.columns = columns
        self.blocks = blocks
        self.loss = loss
        self.augmentation = augmentation
        self.offsets = np.empty((0, 0, 0)) if offsets is None else offsets
        self.x, self.gradient = np.zeros((2, blocks.size))
        cdef double[:, :, ::1] lines = np.empty((7, blocks.n_tasks, columns.n_rows))
        self.z = lines[0]
        self.residual = lines[1]
        self.diagonal = lines[2]
        self.image = lines[3]
        self._trial_z = lines[4]
        self._trial_residual = lines[5]
        self._trial_diagonal = lines[6]
        self.support = np.empty(blocks.count, np.int64)
        self._positions = np.empty(columns.size, np.int64)
        self._is_listed = np.zeros(columns.size, np.uint8)
        self._by_column = np.empty((blocks.n_tasks, columns.size))

    cdef int begin(self, Py_ssize_t problem) except -1 nogil:
        """Turn to another problem, at X = 0."""
        self.loss.problem = problem
        if self.augmentation is not None:
            self.augmentation.begin()
        clear(&self.x[0], self.x.shape[0])
        self.forget()
        return 0

    cdef void forget(self) noexcept nogil:
        self.is_evaluated = self.has_gradient = False

    cdef void move_to(self, const double[::1] x) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(x.shape[0]):
            if x[i] != self.x[i]:
                copy(&self.x[0], &x[0], x.shape[0])
                self.forget()
                return

    cdef int evaluate(self) except -1 nogil:
        if not self.is_evaluated:
            self._evaluate_columns()
        return 0

    cdef double loss_alone(self) except? -1 nogil:
        """The value, less the augmentation's part."""
        self.evaluate()
        return self.value - self._augmented()

    cdef int find_z(self) except -1 nogil:
        return self.evaluate()

    cdef void _list_support(self) noexcept nogil:
        """With no branch on x, which could not be foreseen. Other loops then pass over the zeros."""
        cdef Py_ssize_t block, count = 0
        cdef const double* x = &self.x[0]
        cdef const int64_t* starts = &self.blocks.starts[0]
        cdef int64_t* support = &self.support[0]
        cdef bint are_entries = self.blocks.are_entries
        for block in range(self.blocks.count):
            support[count] = block
            count += (x[block] if are_entries else size_of(x, starts[block], starts[block + 1])) != 0.0
        self.n_support = count

    cdef int _evaluate_columns(self) except -1 nogil:
        self._evaluate_loss()
        self.value += self._augmented()
        return 0

    cdef double _augmented(self) noexcept nogil:
        return 0.0 if self.augmentation is None else self.augmentation.value(self.x, self.columns.everything)

    cdef void _augment_gradient(self, const int64_t[::1] positions) noexcept nogil:
        if self.augmentation is not None:
            if self.augmentation.has_sum:  # its tilts may be those of a step that was not taken
                self.augmentation.value(self.x, self.columns.everything)
            self.augmentation.add_gradient(self.x, positions, self.gradient)

    cdef int _evaluate_loss(self) except -1 nogil:
        cdef Py_ssize_t task
        cdef int order = GRADIENT if self.loss.is_quadratic else DIAGONAL
        self._list_support()
        self._combine(self._positions[:self._list_columns(self.support[:self.n_support])], self.x, self.z)
        for task in range(self.offsets.shape[1]):
            add_scaled(&self.z[task, 0], 1.0, &self.offsets[self.loss.problem, task, 0], self.z.shape[1])
        self.loss.evaluate(self.z, order, &self.value, self.residual, self.diagonal)
        self.is_evaluated = True
        self.has_drifted = False
        return 0

    cdef int find_gradient(self) except -1 nogil:
        """On all blocks, and exactly."""
        if not self.has_gradient:
            if self.has_drifted or not self.is_evaluated:
                self._evaluate_columns()
            self._correlate(self.columns.everything)
            self._augment_gradient(self.columns.everything)
            self.has_gradient = True
        return 0

    cdef int find_gradient_on(self, const int64_t[::1] blocks) except -1 nogil:
        cdef Py_ssize_t count
        if not self.has_gradient:
            self.evaluate()
            count = self._list_columns(blocks)
            self._correlate(self._positions[:count])
            self._augment_gradient(self._positions[:count])
        return 0

    cdef int aim(self, const int64_t[::1] blocks, const double[::1] change) except -1 nogil:
        """Find the `image` of a change, which is shaped like x and is zero outside these blocks."""
        return self._combine(self._positions[:self._list_columns(blocks)], change, self.image)

    cdef int try_step(self, double length) except -1 nogil:
        """Find the `trial_value`, this share of the way along the image, where x has been put."""
        cdef Py_ssize_t entries = self.z.shape[0] * self.z.shape[1]
        copy(&self._trial_z[0, 0], &self.z[0, 0], entries)
        add_scaled(&self._trial_z[0, 0], length, &self.image[0, 0], entries)
        self.loss.evaluate(
            self._trial_z, DIAGONAL, &self.trial_value, self._trial_residual, self._trial_diagonal
        )
        self.trial_value += self._augmented()
        return 0

    cdef void accept(self) noexcept nogil:
        """x has taken the step that was tried last."""
        cdef Py_ssize_t entries = self.z.shape[0] * self.z.shape[1]
        copy(&self.z[0, 0], &self._trial_z[0, 0], entries)
        copy(&self.residual[0, 0], &self._trial_residual[0, 0], entries)
        copy(&self.diagonal[0, 0], &self._trial_diagonal[0, 0], entries)
        self.value = self.trial_value
        self._list_support()
        self.has_drifted = True
        self.has_gradient = False

    cdef int sharpen(self, double tolerance) except -1 nogil:
        """If rounding could hide a move of this size, or spoil the value, mend that and return 1."""
        return 0

    cdef double independence(self, const int64_t[::1] blocks, Py_ssize_t most) except -1:
        """The least eigenvalue of the cosines between these blocks' columns, outright repetitions aside.

        More than `most` columns are taken to be independent, since there is no room to find out.
        """
        cdef Py_ssize_t count = self._list_columns(blocks)
        if not 1 < count <= most:
            return 1.0
        positions = np.array(self._positions[:count])
        positions = positions[np.asarray(self.columns.norm)[positions] > 0.0]
        weights = np.asarray(self.loss.weights)
        scales = np.asarray(self.columns.norm)[positions] ** -0.5
        values, vectors = np.linalg.eigh(scales * self.columns.gram(weights, positions) * scales[:, None])
        for k in np.flatnonzero(values < BLURRED):  # the columns themselves hold twice the digits
            values[k] = self.columns.predict(positions, [scales * vectors[:, k]])[0] ** 2 @ weights
        return values[values > BLURRED**2].min(initial=1.0)

    cdef Py_ssize_t _list_columns(self, const int64_t[::1] blocks) noexcept nogil:
        """Put their columns in `_positions`, each once. Returns how many there are."""
        cdef Py_ssize_t place, column, first, last, count = 0
        for place in range(blocks.shape[0]):
            first = column_of(self.blocks, self.blocks.starts[blocks[place]])
            if not self._is_listed[first]:
                self._is_listed[first] = True
                last = column_of(self.blocks, self.blocks.starts[blocks[place] + 1] - 1)
                for column in range(first, last + 1):
                    self._positions[count] = column
                    count += 1
        for place in range(count):
            self._is_listed[self._positions[place]] = False
        return count

    cdef int _correlate(self, const int64_t[::1] positions) except -1 nogil:
        cdef Py_ssize_t j, task, column_step = self.blocks.column_step, task_step = self.blocks.task_step
        self.columns.correlate(positions, self.residual, self._by_column[:, :positions.shape[0]])
        for task in range(self.blocks.n_tasks):
            for j in range(positions.shape[0]):
                self.gradient[positions[j] * column_step + task * task_step] = self._by_column[task, j]
        return 0

    cdef int _combine(
        self, const int64_t[::1] positions, const double[::1] x, double[:, ::1] out
    ) except -1 nogil:
        cdef Py_ssize_t j, task, column_step = self.blocks.column_step, task_step = self.blocks.task_step
        for task in range(self.blocks.n_tasks):
            for j in range(positions.shape[0]):
                self._by_column[task, j] = x[positions[j] * column_step + task * task_step]
        return self.columns.combine(positions, self._by_column[:, :positions.shape[0]], out)
