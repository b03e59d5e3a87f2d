"""Find the λ at which a fit crosses its target: first with rough descents, and then with the search.

    repeat
        solve at λ, and keep the point if it lies on the answer's side of the crossing
        until both sides have been seen, step towards the other, further each time
        after that, try between them: by the secant, or by halving where that is slow
    end at the point that was kept last
"""

from libc.math cimport INFINITY, exp, fabs, log

from bpiree_dist.core.search cimport PLAIN, SWAPS
from bpiree_dist.core.tuning cimport CAP_RESOLUTION, CONVEX_RESOLUTION, LONGEST_STEP, MOST_TRIALS
from bpiree_dist.core.vectors cimport copy

import numpy as np


cdef inline double between(Trial below, Trial above, bint halves) noexcept nogil:
    """The secant aims a little below the crossing, so that its trial is likely to be kept."""
    cdef double share = (-0.5 * CONVEX_RESOLUTION - below.miss) / (above.miss - below.miss)
    share = 0.5 if halves else min(max(share, 0.01), 0.99)
    return below.lam * exp(share * log(above.lam / below.lam))


cdef class Homing:
    """λ is a share of λ_max. It falls no lower than `least_lam`, nor past `largest_support` columns."""

    def __init__(self, StageSolver stage, Target target, double least_lam, Py_ssize_t largest_support):
        self.stage = stage
        self.target = target
        self._least_lam = least_lam
        self._largest_support = largest_support
        self._kept_x = np.empty(stage.solver.blocks.size)

    cdef void begin(self, Py_ssize_t fit, double least_loss) noexcept nogil:
        """Turn to another fit, which has nothing left to explain below this loss."""
        self.target.begin(fit)
        self._least_loss = least_loss

    cdef int is_due(self, double lam) except -1 nogil:
        """Whether the present point, at this λ, has crossed the target or never will."""
        return self.target.miss(self.stage.term) <= 0.0 or self._is_at_bottom(lam)

    cdef int home_in(self, double lam, int effort, bint is_near) except -1 nogil:
        """Returns False if the working set ran out first. Either way, the point is that of `self.lam`."""
        self.lam = lam
        if self._is_empty() and self.target.miss(self.stage.term) <= 0.0:  # a search could only spoil that
            effort = PLAIN
        if not (is_near or self._narrow(False, PLAIN)):
            return False
        return self._narrow(True, effort)

    cdef int _narrow(self, bint is_last, int effort) except -1 nogil:
        """The loop above, from `self.lam`."""
        cdef double resolution = self.target.resolution if is_last else CAP_RESOLUTION
        cdef bint wanted = is_last or self.stage.settling is not None  # a rough descent takes no jumps
        cdef Trial below = Trial(0.0, 0.0), above = Trial(INFINITY, 0.0), now = Trial(self.lam, 0.0)
        cdef bint is_below, was_below = False
        cdef double step = 0.0
        for _ in range(MOST_TRIALS):
            self.stage.reach(now.lam, wanted, effort)
            effort = effort if self.target.takes_any else min(effort, SWAPS)
            now.miss = self.target.miss(self.stage.term)
            is_below = now.miss <= 0.0
            if is_below:
                below = now
            else:
                above = now
            if is_below == self.target.answers_below or not below.lam:
                self.lam = now.lam
                copy(&self._kept_x[0], &self.stage.solver.datafit.x[0], self._kept_x.shape[0])
            if is_below and (now.miss > -CONVEX_RESOLUTION or (is_last and self.target.takes_any)):
                return True

            step = min(max(3.0 * step, fabs(now.miss), 0.99 * resolution), LONGEST_STEP)
            if not below.lam:
                if self._is_at_bottom(now.lam):
                    return True
                if self.stage.support_size() > self._largest_support:
                    return False
                now.lam = max(now.lam * exp(-step), self._least_lam)
            elif above.lam == INFINITY:
                if self._is_empty() or (now.lam >= 1.0 and self.target.answers_below):
                    return True
                now.lam = min(now.lam * exp(step), 1.0) if now.lam < 1.0 else now.lam * exp(step)
            else:
                self.stage.solver.datafit.move_to(self._kept_x)
                if log(above.lam / below.lam) <= resolution:
                    break
                now.lam = between(below, above, is_below == was_below)
            was_below = is_below
        self.stage.solver.datafit.move_to(self._kept_x)
        self.stage.reach(self.lam, wanted, PLAIN)
        return True

    cdef bint _is_at_bottom(self, double lam) noexcept nogil:
        return lam <= self._least_lam or self.stage.solver.datafit.value < self._least_loss

    cdef bint _is_empty(self) noexcept nogil:
        """Of penalised blocks, so that a higher λ would change nothing."""
        cdef Py_ssize_t k
        for k in range(self.stage.solver.datafit.n_support):
            if self.stage.solver.blocks.factor[self.stage.solver.datafit.support[k]] > 0.0:
                return False
        return True
