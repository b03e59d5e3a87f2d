"""Descend under a fixed sum, by the method of multipliers.

    repeat
        descend on the augmented Lagrangian, and stop if the sum holds
        move the multipliers, and stiffen the sum if the last move gained little
"""

from libc.math cimport INFINITY

from bpiree_dist.core.blocks cimport curvature_of, size_of
from bpiree_dist.core.tuning cimport MOST_MULTIPLIER_MOVES, STIFFENING, STIFFNESS
from bpiree_dist.core.vectors cimport clear, copy


cdef class Multipliers:
    def __init__(self, ProxNewton solver):
        self.solver = solver
        self.fixed_sum = solver.datafit.augmentation

    cdef int descend(self, Term term, Tolerance tolerance) except -1 nogil:
        """Returns whether the point is at rest."""
        cdef bint is_at_rest = self.solver.descend(term, tolerance)
        cdef double miss, last_miss = INFINITY
        for _ in range(MOST_MULTIPLIER_MOVES):
            self.fixed_sum.value(self.solver.datafit.x, self.solver.datafit.columns.everything)
            miss = self.fixed_sum.miss()
            if miss <= 5 * tolerance.move:  # a multiplier's move would be too small for a descent to see
                return is_at_rest
            self._move()
            if miss > 0.1 * last_miss:
                self.fixed_sum.set_stiffness(STIFFENING * self.fixed_sum.stiffness)
                self.solver.active.clear()
                term.set_lam(term.lam)
            last_miss = self.fixed_sum.miss()
            is_at_rest = self.solver.descend(term, tolerance)
        return False

    cdef bint drop_traces(self, double least_move) noexcept nogil:
        """A block that the multipliers drive out only tends to zero. Returns whether there was any."""
        cdef Py_ssize_t k, block, start, stop
        cdef double curvature
        cdef double* x = &self.solver.datafit.x[0]
        cdef bint has_dropped = False
        for k in range(self.solver.datafit.n_support):
            block = self.solver.datafit.support[k]
            start = self.solver.blocks.starts[block]
            stop = self.solver.blocks.starts[block + 1]
            curvature = curvature_of(self.solver.blocks, block, 1.0)
            if size_of(x, start, stop) ** 2 * curvature < STIFFNESS * least_move**2:
                clear(x + start, stop - start)
                has_dropped = True
        if has_dropped:
            self._move()
        return has_dropped

    cdef void _move(self) noexcept nogil:
        copy(&self.fixed_sum.multipliers[0], &self.fixed_sum.tilts[0], self.solver.blocks.n_tasks)
        self.solver.datafit.forget()
