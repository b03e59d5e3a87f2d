"""Swaps for a support that is too large to be priced whole. Their cost grows only as its size does.

    find the support's look-alikes in the working set
    for each neighbourhood: some columns of the support, with their look-alikes
        make moves on its own small model, with the rest of x held
    take the moves of all the neighbourhoods at once, and descend
"""

from bpiree_dist.core.blocks cimport pull_of, size_of
from bpiree_dist.core.hessian cimport Gram
from bpiree_dist.core.quadratic cimport Quadratic
from bpiree_dist.core.ranking cimport index_of
from bpiree_dist.core.rivals cimport View
from bpiree_dist.core.scratch cimport Scratch
from bpiree_dist.core.tuning cimport NEIGHBOURHOOD
from bpiree_dist.core.vectors cimport copy

import numpy as np


cdef class Neighbourhoods:
    def __init__(self, ProxNewton solver, Moves moves):
        cdef Py_ssize_t variables = min(4 * NEIGHBOURHOOD, solver.active.largest // 2 + 4)
        runner = solver.datafit.columns.runner
        hessian = Gram(runner, Scratch(), 1 << 14)
        model = Quadratic(solver.blocks, hessian, variables * solver.blocks.tasks_each)
        self.solver = solver
        self.moves = moves
        self._bundles = Bundles(solver.blocks.n_columns)
        self._part = Descent(model, runner, variables, None)
        self._trial_x = np.empty(solver.blocks.size)

    cdef int swap(self, Term term, Tolerance tolerance) except -1 nogil:
        """Returns whether it came to rest at another point, whose F may be higher."""
        cdef Py_ssize_t first = 0, stop, step
        cdef bint has_moved = False
        self.solver.datafit.find_gradient()
        self._find_lookalikes()
        copy(&self._trial_x[0], &self.solver.datafit.x[0], self._trial_x.shape[0])
        step = max(NEIGHBOURHOOD // self._bundles.each, 1)
        while first < self._bundles.count:
            stop = min(first + step, self._bundles.count)
            has_moved |= self._swap_in(term, tolerance, first, stop)
            first = stop
        if not has_moved:
            return False
        self.solver.datafit.move_to(self._trial_x)
        return self.solver.descend(term, tolerance)

    cdef int _find_lookalikes(self) except -1 with gil:
        cdef Py_ssize_t n = self.solver.datafit.columns.n_rows
        cdef View view = View(
            &self.solver.datafit.x[0], &self.solver.datafit.gradient[0],
            self.solver.active.products.curvature, 0, self.solver.active.room / 4,
        )
        with nogil:
            self._bundles.list_support(self.solver.datafit.columns, self.solver.blocks, view.x)
            self._bundles.add_up(
                self.solver.datafit.columns, self.solver.datafit.loss.weights, NEIGHBOURHOOD,
                <Py_ssize_t>max(min(view.room / (8 * n), n), 1),
            )
        keys = np.zeros((self._bundles.count, self._bundles.each), np.int64)
        self._lookalikes = Lookalikes(self._bundles.vectors.table[:self._bundles.count], keys)
        with nogil:
            self._lookalikes.rank(self.solver.datafit.columns, self.solver.blocks, view)
        keys.sort(axis=1)  # the order within a heap depends on that of the offers
        return 0

    cdef int _swap_in(
        self, Term term, Tolerance tolerance, Py_ssize_t first_bundle, Py_ssize_t stop_bundle
    ) except -1 nogil:
        """Returns whether that changed the trial point."""
        cdef Py_ssize_t k, bundle, block, group, own, each = self._bundles.each
        cdef const double* x = &self.solver.datafit.x[0]
        cdef const int64_t* starts = &self.solver.blocks.starts[0]
        self._part.forget_hessian()
        self._part.model.count = self._part.model.size = 0
        for k in range(first_bundle * each, min(stop_bundle * each, self._bundles.size)):
            group = self._group_at(self._bundles.positions[k])
            if k and group == self._group_at(self._bundles.positions[k - 1]):
                continue
            block = group
            while block < self.solver.blocks.count:  # in each task, unless they are joined
                if size_of(x, starts[block], starts[block + 1]) > 0.0:
                    self._add(block, 0.5)
                block += self.solver.blocks.n_groups
        own = self._part.model.count
        for k in range(each - 1, -1, -1):
            for bundle in range(first_bundle, stop_bundle):
                if self._lookalikes.keys[bundle, k]:
                    self._add(self._likeliest_block(index_of(self._lookalikes.keys[bundle, k])), 1.0)
        if not 0 < own < self._part.model.count:
            return False
        self._part.model.fill(self.solver.active.products)
        self._part.model.load(self.solver.datafit.x, self.solver.datafit.gradient)
        if not self.moves.improve(self._part, term, tolerance, self.solver.objective):
            return False
        return self._part.model.store(self._trial_x)

    cdef void _add(self, Py_ssize_t block, double share) noexcept nogil:
        """If this share of the model has room for it."""
        cdef Py_ssize_t length = self.solver.blocks.starts[block + 1] - self.solver.blocks.starts[block]
        cdef Py_ssize_t variables = self._part.model.x.shape[0] // self.solver.blocks.tasks_each
        if self._part.model.size + length <= share * variables * self.solver.active.products.sides:
            self._part.model.add(block)

    cdef Py_ssize_t _group_at(self, Py_ssize_t position) noexcept nogil:
        """By bisection."""
        cdef Py_ssize_t middle, low = 0, high = self.solver.blocks.n_groups
        while high - low > 1:
            middle = (low + high) // 2
            if self.solver.blocks.group_starts[middle] <= position:
                low = middle
            else:
                high = middle
        return low

    cdef Py_ssize_t _likeliest_block(self, Py_ssize_t group) noexcept nogil:
        """Of a group's blocks in the several tasks, that with the largest gradient."""
        cdef Py_ssize_t block = group, best = group
        cdef double pull, largest = 0.0
        while block < self.solver.blocks.count:
            pull = pull_of(
                self.solver.blocks, block, &self.solver.datafit.gradient[self.solver.blocks.starts[block]]
            )
            if pull > largest:
                largest = pull
                best = block
            block += self.solver.blocks.n_groups
        return best
