"""One stage of the continuation: from the present point to a minimum at another λ.

    descend, under any fixed sum or cap on the support
    where that λ is wanted and F is not convex
        search for a lower minimum
        take the jumps that only the true loss shows
"""

from libc.math cimport INFINITY, sqrt

from bpiree_dist.core.datafit cimport is_used
from bpiree_dist.core.penalties cimport Penalty
from bpiree_dist.core.tuning cimport ACCURACY, GAP_PER_TOL, ROUGHLY, STIFFNESS


cdef class StageSolver:
    """Args:
        tol: the largest optimality at rest. Stages are solved to a share `accuracy` of that.
        search: a `Search`, or None; it leaves supports of more than `largest_searched` columns alone.
        settling: a `Settling`, or None.
        cap: a `Cap`, or None.
    """

    def __init__(
        self, ProxNewton solver, Penalty penalty, *, double tol, double accuracy, Search search,
        Py_ssize_t largest_searched, Settling settling, Cap cap,
    ):
        self.solver = solver
        self.term = Term(solver.blocks, penalty)
        self.tol = tol
        self.search = search
        self.settling = settling
        self.cap = cap
        self.is_convex = penalty.is_convex and solver.datafit.loss.is_convex
        self._accuracy = accuracy
        self._largest_searched = largest_searched
        if solver.datafit.augmentation is not None and solver.datafit.augmentation.has_sum:
            self.multipliers = Multipliers(solver)
        self._find_typical_block()

    cdef void go_to(self, double lam) noexcept nogil:
        """Change λ, and leave the point where it is."""
        self.term.go_to(lam * self.lam_share if lam < INFINITY else lam)

    cdef int reach(self, double lam, bint wanted, int effort) except -1 nogil:
        """A λ that is not `wanted` is solved roughly. Returns whether the point is at rest."""
        cdef double move = max(self._accuracy * self.tol, 1e-15) * self.solver.scale
        cdef double gap = ACCURACY * GAP_PER_TOL * self.tol if self.is_convex else INFINITY
        cdef Tolerance tolerance = Tolerance(move, gap, 0.25)
        cdef Tolerance rough
        cdef bint is_at_rest, searches
        cdef double before_jumps
        self.go_to(lam)
        searches = effort and self.search is not None and self.term.lam
        if searches or not wanted:
            self.solver.evaluate(self.term)
            rough = Tolerance(move + ROUGHLY * self._typical_move(), INFINITY, 0.0)
            searches &= self._descend(rough)
        for _ in range(2):  # a jump leads to a point from which no search has set out
            if searches and self.support_size() <= self._largest_searched:
                self.search.seek(self.term, rough, effort)
            if not wanted:
                return False
            is_at_rest = self._descend_fully(tolerance)
            if self.settling is None or not self.term.lam:
                break
            before_jumps = self.solver.objective
            is_at_rest &= self._take_jumps(tolerance)
            if not (searches and is_at_rest and self.solver.objective < before_jumps):
                break
        return is_at_rest

    cdef Py_ssize_t support_size(self) noexcept nogil:
        """How many columns are in use."""
        cdef Py_ssize_t column, count = 0
        for column in range(self.solver.blocks.n_columns):
            count += is_used(self.solver.datafit, column)
        return count

    cdef int _descend(self, Tolerance tolerance) except -1 nogil:
        if self.multipliers is not None:
            return self.multipliers.descend(self.term, tolerance)
        if self.cap is not None:
            return self.cap.descend(self.term, tolerance)
        return self.solver.descend(self.term, tolerance)

    cdef int _descend_fully(self, Tolerance tolerance) except -1 nogil:
        """Remake from the rows a gradient that has lost digits. Returns whether the point is at rest."""
        cdef bint is_at_rest = self._descend(tolerance)
        for _ in range(3):
            if not self.solver.datafit.sharpen(tolerance.move):
                break
            is_at_rest = self._descend(tolerance)
        if self.multipliers is not None and is_at_rest and self.multipliers.drop_traces(10 * tolerance.move):
            return self._descend(tolerance)
        return is_at_rest

    cdef int _take_jumps(self, Tolerance tolerance) except -1 nogil:
        """Returns whether the point is at rest, with no jump left."""
        cdef bint is_at_rest = self.settling.settle(self.term, tolerance)
        if self.cap is not None and self.cap.is_exceeded():
            return self.cap.trim(self.term, tolerance) and self.settling.settle(self.term, tolerance)
        return is_at_rest

    cdef void _find_typical_block(self) noexcept nogil:
        cdef Py_ssize_t block, penalised = 0
        for block in range(self.solver.blocks.count):
            if self.solver.blocks.factor[block] * self.solver.blocks.norm[block] > 0.0:
                self._typical_norm += self.solver.blocks.norm[block]
                self._typical_factor += self.solver.blocks.factor[block]
                penalised += 1
        self._typical_norm = self._typical_norm / penalised if penalised else 1.0
        self._typical_factor = self._typical_factor / penalised if penalised else 1.0

    cdef double _typical_move(self) noexcept nogil:
        """That of a typical block as it enters."""
        cdef double curvature = self._typical_norm * self.solver.active.products.curvature
        cdef double threshold = self.term.slope_at_zero
        if self.term.lam and not self.term.penalty.is_convex:
            threshold = self.term.penalty.threshold(curvature / self._typical_factor, self.term.lam)
        if self.multipliers is not None:
            curvature *= STIFFNESS
        return self._typical_factor * threshold / sqrt(curvature)
