"""Take the jumps that only the true loss shows, until a working set has none left.

    repeat
        list the blocks whose jump would lower F
        take each, best first, if it still does
        descend
"""

from libc.stdlib cimport qsort

from bpiree_dist.core.jumps cimport stand
from bpiree_dist.core.ranking cimport index_of, key_of

import numpy as np

cdef Py_ssize_t MOST_JUMP_ROUNDS = 20


cdef int greatest_first(const void* first, const void* second) noexcept nogil:
    return ((<int64_t*>first)[0] < (<int64_t*>second)[0]) - ((<int64_t*>first)[0] > (<int64_t*>second)[0])


cdef class Settling:
    """With an `intercept`, the last column of the working set is its ones."""

    def __init__(self, ProxNewton solver, bint intercept):
        self.solver = solver
        self.datafit = solver.datafit
        self.jumps = Jumps(self.datafit.columns, solver.blocks, self.datafit.loss, intercept)
        self._residual, self._floor = np.empty((2, solver.blocks.n_tasks, self.datafit.columns.n_rows))
        self._totals = np.empty(solver.blocks.n_tasks)
        self._sums = np.empty((3, solver.blocks.n_tasks, solver.blocks.n_columns))
        self._keys = np.empty(solver.blocks.count, np.int64)

    cdef int settle(self, Term term, Tolerance tolerance) except -1 nogil:
        """From a point at rest. Returns whether it ends at one, with no jump left."""
        cdef Py_ssize_t k, count
        for _ in range(MOST_JUMP_ROUNDS):
            count = self.list_jumps(term)
            if not count:
                return True
            qsort(&self._keys[0], count, sizeof(int64_t), greatest_first)
            for k in range(count):
                self._take(term, index_of(self._keys[k]))
            if not self.solver.descend(term, tolerance):
                break
        self.list_jumps(term)
        return False

    cdef int look(self) except -1 nogil:
        """Turn `jumps` to the present point."""
        self.datafit.find_gradient()
        self.datafit.find_z()
        stand(self.datafit.loss, self.datafit.z, self._residual, self._floor, self._totals, &self.jumps.at)
        self.datafit.columns.power_sums(self.datafit.columns.everything, self._floor, self._sums)
        self.jumps.look_at(self.datafit.x, self.datafit.gradient, self._sums, 0)
        return 0

    cdef Py_ssize_t list_jumps(self, Term term) except -1 nogil:
        """Returns how many there are."""
        cdef Py_ssize_t block, count = 0
        cdef double gain
        self.look()
        self.largest_move = 0.0
        for block in range(self.solver.blocks.count):
            if self.jumps.may_jump(term, block):
                gain = self.jumps.find(term, block)
                if gain:
                    self.largest_move = max(self.largest_move, self.jumps.move())
                    self._keys[count] = key_of(gain, block)
                    count += 1
        return count

    cdef int _take(self, Term term, Py_ssize_t block) except -1 nogil:
        """Find the block's jump anew, since others may have been taken, and take it if it gains."""
        cdef Py_ssize_t j, task, one, tasks = self.jumps.f.tasks, start = self.solver.blocks.starts[block]
        cdef Py_ssize_t ones = (self.solver.blocks.n_columns - 1) * self.solver.blocks.column_step
        if not self.jumps.find(term, block):
            return 0
        self.jumps.accept()
        for task in range(tasks):
            for j in range(self.jumps.f.members):
                self.datafit.x[start + j * tasks + task] = self.jumps.values[task, j]
            if self.jumps.f.intercept:
                one = ones + (self.jumps.f.first_task + task) * self.solver.blocks.task_step
                self.datafit.x[one] += self.jumps.shifts[task]
        self.datafit.forget()
        return 0
