"""Descend with at most so many penalised blocks in each task.

    descend freely, and stop if the cap is not exceeded
    close the support, so that only a swap can bring a block in
    repeat until the cap holds
        drop the weakest half of the excess, and descend
    if the start was lower, go back to it, and fill any room that it has one block at a time

So a term that is left closed shows that the cap binds: more blocks would enter if they could.
"""

from libc.math cimport INFINITY, sqrt

from bpiree_dist.core.blocks cimport curvature_of, size_of
from bpiree_dist.core.moves cimport is_below
from bpiree_dist.core.ranking cimport index_of, key_of, offer
from bpiree_dist.core.vectors cimport clear, copy

import numpy as np


cdef class Cap:
    """Whoever uses it sets `most`."""

    def __init__(self, ProxNewton solver):
        self.solver = solver
        self.datafit = solver.datafit
        self.blocks = solver.blocks
        self._counts = np.empty(self.blocks.count // self.blocks.n_groups, np.int64)
        self._weakest = np.empty(self.blocks.n_groups, np.int64)
        self._origin = np.empty(self.blocks.size)

    cdef Py_ssize_t largest_count(self) except -1 nogil:
        """Of the penalised blocks that any task uses at the present point."""
        cdef Py_ssize_t k, block, task, largest = 0
        self.datafit.evaluate()
        self._counts[:] = 0
        for k in range(self.datafit.n_support):
            block = self.datafit.support[k]
            task = block // self.blocks.n_groups
            self._counts[task] += self.blocks.factor[block] > 0.0
            largest = max(largest, self._counts[task])
        return largest

    cdef int is_exceeded(self) except -1 nogil:
        return self.largest_count() > self.most

    cdef int descend(self, Term term, Tolerance tolerance) except -1 nogil:
        """The steps above. Returns whether the point is at rest."""
        cdef bint is_at_rest
        cdef double before = INFINITY
        if not self.is_exceeded():
            self.solver.evaluate(term)
            before = self.solver.objective
            copy(&self._origin[0], &self.datafit.x[0], self.blocks.size)
        term.is_closed = False
        is_at_rest = self.solver.descend(term, tolerance)
        if not self.is_exceeded():
            return is_at_rest
        is_at_rest = self.trim(term, tolerance)
        if before == INFINITY or is_below(self.solver.objective, before, tolerance):
            return is_at_rest
        self.datafit.move_to(self._origin)
        is_at_rest = self.solver.descend(term, tolerance)
        for _ in range(self.most):
            if self.largest_count() == self.most or not self._admit_one(term):
                break
            is_at_rest = self.solver.descend(term, tolerance)
        return is_at_rest

    cdef int _admit_one(self, Term term) except -1 nogil:
        """Move the worst violator to its prox, though the term is closed. Returns whether it entered."""
        cdef Py_ssize_t block, start, best = -1
        cdef double size, top_score = 1.0, curvature = self.solver.active.products.curvature
        cdef double* x = &self.datafit.x[0]
        self.datafit.find_gradient()
        term.score(self.datafit.gradient, curvature, self.solver.scores)
        for block in range(self.blocks.count):
            size = size_of(x, self.blocks.starts[block], self.blocks.starts[block + 1])
            if size == 0.0 and self.solver.scores[block] > top_score:
                top_score = self.solver.scores[block]
                best = block
        if best < 0:
            return False
        start = self.blocks.starts[best]
        curvature = curvature_of(self.blocks, best, curvature)
        cdef double* values = &self._origin[start]  # which has served its turn
        term.is_closed = False
        size = term.prox(best, x + start, &self.datafit.gradient[start], curvature, 0.0, values)
        term.is_closed = True
        copy(x + start, values, self.blocks.starts[best + 1] - start)
        self.datafit.forget()
        return size > 0.0

    cdef int trim(self, Term term, Tolerance tolerance) except -1 nogil:
        """From a point that exceeds the cap. Returns whether it ends at rest."""
        cdef Py_ssize_t task
        cdef bint is_at_rest = False
        term.is_closed = True
        while self.is_exceeded():
            for task in range(self._counts.shape[0]):
                if self._counts[task] > self.most:
                    self._drop_weakest(term, task, (self._counts[task] - self.most + 1) // 2)
            self.datafit.forget()
            is_at_rest = self.solver.descend(term, tolerance)
        return is_at_rest

    cdef void _drop_weakest(self, Term term, Py_ssize_t task, Py_ssize_t count) noexcept nogil:
        """Those that would cost the least if nothing were refitted. Swaps mend a wrong choice."""
        cdef Py_ssize_t k, block, start, stop
        cdef double* x = &self.datafit.x[0]
        cdef double move
        self._weakest[:count] = 0
        for k in range(self.datafit.n_support):
            block = self.datafit.support[k]
            if block // self.blocks.n_groups == task and self.blocks.factor[block] > 0.0:
                move = size_of(x, self.blocks.starts[block], self.blocks.starts[block + 1])
                move *= sqrt(curvature_of(self.blocks, block, 1.0)) / self.solver.scale
                move = move if term.factor[block] else INFINITY  # a detour holds it in
                offer(&self._weakest[0], count, key_of(1.0 / min(max(move, 1e-30), 1e30), block))
        for k in range(count):
            start = self.blocks.starts[index_of(self._weakest[k])]
            stop = self.blocks.starts[index_of(self._weakest[k]) + 1]
            clear(x + start, stop - start)
