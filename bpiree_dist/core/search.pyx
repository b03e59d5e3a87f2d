"""From one minimum of a nonconvex F, look for a lower one. Whatever is tried, F never ends higher.

    under a fixed sum, where no block can enter alone, come in from a reweighted lasso first
    a support too large to price whole: swap within its neighbourhoods, and stop
    unless the columns are nearly orthogonal, come in from a reweighted lasso too, and keep the lower F
    swap blocks while that lowers F
    where the columns are nearly collinear, or the support crowds the rows
        come in from looser lassos, and by reweighting one as the paper does, and swap after each
    where they are nearly collinear, come in by way of a higher λ
    where so large a support fits all but exactly, come in by reweighted least squares
    for a thorough search, shake the best point again and again
    where the one answer is worth more effort
        split blocks in two
        under ℓ0 on a small problem, force each block out or in, swap, and let it go again

The effort follows cheap signs, and shrinks as the support grows.
"""

from libc.math cimport INFINITY, log

from bpiree_dist.core.blocks cimport size_of
from bpiree_dist.core.moves cimport is_below
from bpiree_dist.core.starts cimport smoothing_bytes
from bpiree_dist.core.tuning cimport (
    AMBIGUOUS, COHERENT, COLLINEAR, CROWDED, DETOURS_BUDGET, FREE_DETOURS, MOST_DETOUR_ROUNDS, REGROWTH,
    RIVALS, SHAKES, STARTS_BUDGET, SWAPS_BUDGET,
)
from bpiree_dist.core.vectors cimport clear, copy

import numpy as np

from bpiree_dist.core.active_set import gram_bytes

cdef double[3] LASSO_SHARES = [0.6, 0.3, 0.08]  # of the penalty's thresholds; each costs more than the last
cdef double[2] DETOUR_SHARES = [0.3, 0.08]  # of λ
cdef double NOISELESS = 0.01  # the share of F at zero that is left


cdef inline double swaps_cost(double count, double n_rows) noexcept nogil:
    """The multiplications for one round of swaps on so many blocks."""
    return count * count * (n_rows + 10 * count)


def search_bytes(Py_ssize_t n_rows, Py_ssize_t n_columns):
    """The most that a search on a working set of this shape needs beside its Gram matrix."""
    return smoothing_bytes(n_rows, n_columns) + (8 << 20)


cdef class Search:
    """`n_groups` counts all that the fit may use. Under a `cap`, every point that it keeps respects that."""

    def __init__(self, ProxNewton solver, Py_ssize_t n_groups, Py_ssize_t seed, Cap cap):
        self.solver = solver
        self.datafit = solver.datafit
        self.swaps = Swaps(solver)
        self.starts = Starts(solver)
        self.cap = cap
        self.seed = seed
        self._all_blocks = <double>n_groups * solver.blocks.count / solver.blocks.n_groups
        # Where the curvature fades, blocks enter at gradients far below their thresholds.
        self._first_share = 0 if self.datafit.loss.is_quadratic else 1
        self._best_x, self._lasso_x = np.empty((2, solver.blocks.size))
        self._detour_blocks = np.empty(solver.blocks.count, np.int64)
        self._rows = np.count_nonzero(self.datafit.loss.weights)
        # In passes over all that the fit may use. Other losses take many steps for each move that is tried.
        self._detour_cost = 8.0 if self.datafit.loss.is_quadratic else 400.0
        self._detour_cost *= self._rows * solver.blocks.size * self._all_blocks / solver.blocks.count

    @property
    def room_wanted(self):
        """The bytes that it would have needed, if the budget has cut it short; otherwise 0."""
        return max(gram_bytes(self.swaps.variables_wanted), self._smoothing_room)

    cdef void begin(self) noexcept nogil:
        """Turn to another fit."""
        self._was_in_vain = False
        self._last_count = 0
        self._last_effort = PLAIN

    cdef int seek(self, Term term, Tolerance tolerance, int effort) except -1 nogil:
        """A point with no penalised block in its support stays as it is, unless the best subset is sought.

        Along a path under another loss than the squared, swaps alone go on only for as long as they pay.
        """
        cdef bint has_sum = self.datafit.augmentation is not None and self.datafit.augmentation.has_sum
        cdef double before = self.solver.objective
        if term.penalty.is_flat and self.cap is None:
            if self._all_blocks * self._detour_cost <= FREE_DETOURS:
                effort = max(effort, <int>DETOURS)
            elif self._is_in_vain(term, effort):
                return 0
        self._tolerance = tolerance
        self._best = INFINITY
        term.is_closed = self.cap is not None
        self._keep_if_lower()
        if has_sum:
            self._try_one_lasso(term)
        cdef Py_ssize_t count = self._count(term)
        cdef bint is_small = swaps_cost(count, self._rows) <= SWAPS_BUDGET or effort == THOROUGH
        cdef bint seeks_subset = term.penalty.is_flat and effort >= DETOURS
        if not (count or seeks_subset) or (effort == SWAPS and self._was_in_vain):
            return 0
        if is_small and self.swaps.recruit(term):
            self._search_whole(term, effort, count)
        elif is_small or count > REGROWTH * self._last_count:
            self._last_count = count
            self._search_by_neighbourhoods(term)
        self._was_in_vain = self._best == before and not self.datafit.loss.is_quadratic
        self._last_effort = effort
        self._last_lam = term.lam
        self._next_lam = INFINITY
        self.datafit.move_to(self._best_x)
        return self.solver.evaluate(term)

    cdef int _is_in_vain(self, Term term, int effort) except -1 nogil:
        """Under a flat penalty, a searched support needs no more until λ falls to where a block joins it."""
        if effort > self._last_effort or term.lam > self._last_lam or not self._has_support_of(self._best_x):
            return False
        if self._next_lam == INFINITY and self.swaps.recruit(term):
            self._next_lam = 1.1 * self.swaps.best_addition  # prices are exact under least squares alone
        return term.lam > self._next_lam

    cdef bint _has_support_of(self, const double[::1] x) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(x.shape[0]):
            if (x[i] == 0.0) != (self.datafit.x[i] == 0.0):
                return False
        return True

    cdef int _search_whole(self, Term term, int effort, Py_ssize_t count) except -1 nogil:
        """With so many blocks in the support, whose rivals have been recruited."""
        cdef double cost = swaps_cost(count, self._rows)
        cdef double choices = count * log(self._all_blocks / max(count, 1))
        cdef bint is_crowded = count > CROWDED * self._rows or choices > AMBIGUOUS * self._rows
        self._coherence = self.swaps.coherence
        cdef bint is_hard = is_crowded or self._coherence > COHERENT
        cdef bint is_very_hard = self._coherence > COLLINEAR or (is_crowded and cost < 0.1 * STARTS_BUDGET)
        cdef bint tries_starts = is_hard and effort >= STARTS and cost <= STARTS_BUDGET
        cdef double n_detours = min((RIVALS + 1) * (count + 4), self._all_blocks)
        self.is_hard |= is_hard
        if tries_starts:
            self._try_one_lasso(term)
        self._improve(term, not tries_starts)
        if tries_starts and is_very_hard:
            self._try_more_starts(term)
        if tries_starts and is_crowded and self._best < NOISELESS * 0.5 * self.solver.scale**2:
            self._try_smoothing(term)
        self.starts.random_state = self.seed
        for _ in range(SHAKES if effort == THOROUGH else 0):
            self.datafit.move_to(self._best_x)
            term.is_closed = False
            self.starts.shake(term, self._tolerance)
            self._enter(term)
        if effort >= DETOURS and cost <= STARTS_BUDGET:
            if is_hard and self.cap is None:
                self._try_splits(term)
            if term.penalty.is_flat and n_detours * (cost + self._detour_cost) <= DETOURS_BUDGET:
                self._take_detours(term)
        return 0

    cdef int _try_splits(self, Term term) except -1 nogil:
        for _ in range(MOST_DETOUR_ROUNDS):
            self.datafit.move_to(self._best_x)
            self.solver.evaluate(term)
            if not (self.swaps.recruit(term) and self.swaps.split(term, self._tolerance)):
                break
            self._enter(term)
        return 0

    cdef int _take_detours(self, Term term) except -1 nogil:
        """These reach supports that differ from the best in several blocks, none of which pays alone."""
        cdef Py_ssize_t k
        cdef double before, lam = term.lam
        for k in range(2 if self.cap is None else 0):  # by way of a larger support
            self.datafit.move_to(self._best_x)
            term.set_lam(lam * DETOUR_SHARES[k])
            self._descend(term)
            if self.swaps.recruit(term):
                self.swaps.swap(term, self._tolerance)
            term.set_lam(lam)
            self._enter(term)
        for _ in range(MOST_DETOUR_ROUNDS):
            before = self._best
            for k in range(self._list_detours(term)):
                self._detour(term, self._detour_blocks[k])
            if self._best == before:
                break
        return 0

    cdef Py_ssize_t _list_detours(self, Term term) except -1 nogil:
        """The penalised blocks of the best support, and their rivals. Returns how many."""
        cdef Py_ssize_t k, block, count = 0
        self.datafit.move_to(self._best_x)
        self.solver.evaluate(term)
        if not self.swaps.recruit(term):
            return 0
        for k in range(self.solver.active.count):
            block = self.solver.active.members[k]
            self._detour_blocks[count] = block
            count += term.factor[block] > 0.0
        return count

    cdef int _detour(self, Term term, Py_ssize_t block) except -1 nogil:
        """Hold the block out if the best point uses it, and otherwise in, while the others adapt."""
        cdef Py_ssize_t start = self.solver.blocks.starts[block], stop = self.solver.blocks.starts[block + 1]
        self.datafit.move_to(self._best_x)
        term.factor[block] = INFINITY if size_of(&self._best_x[0], start, stop) > 0.0 else 0.0
        term.set_lam(term.lam)
        clear(&self.datafit.x[start], stop - start)
        self.datafit.forget()
        self._descend(term)
        self.swaps.swap(term, self._tolerance)
        term.reset_factors()
        return self._enter(term)

    cdef int _search_by_neighbourhoods(self, Term term) except -1 nogil:
        if self._neighbourhoods is None:
            with gil:
                self._neighbourhoods = Neighbourhoods(self.solver, self.swaps.moves)
        if self._neighbourhoods.swap(term, self._tolerance):
            self._keep_if_lower()
        return 0

    cdef int _try_one_lasso(self, Term term) except -1 nogil:
        """Ends at the lower point."""
        if not self.datafit.loss.is_quadratic:  # other losses may be flat at the present point
            clear(&self._lasso_x[0], self._lasso_x.shape[0])
            self.datafit.move_to(self._lasso_x)
        self.starts.lasso(term, LASSO_SHARES[self._first_share], 20 * self._tolerance.move)
        copy(&self._lasso_x[0], &self.datafit.x[0], self._lasso_x.shape[0])
        self.starts.reweight(term, 0.3, 5 * self._tolerance.move)
        self._descend(term)
        self._keep_if_lower()
        self.datafit.move_to(self._best_x)
        return self.solver.evaluate(term)

    cdef int _try_more_starts(self, Term term) except -1 nogil:
        """After the first lasso."""
        cdef double lam = term.lam
        cdef Py_ssize_t k
        for k in range(self._first_share + 1, 3):
            self.datafit.move_to(self._lasso_x)
            # Among similar columns a lasso's support settles late.
            self.starts.lasso(term, LASSO_SHARES[k], 2 * self._tolerance.move)
            copy(&self._lasso_x[0], &self.datafit.x[0], self._lasso_x.shape[0])
            self._enter(term)
        self.datafit.move_to(self._lasso_x)
        self.starts.reweight_until_settled(term, 0.1 * self._tolerance.move)
        self._enter(term)
        if self._coherence > COLLINEAR:
            self.datafit.move_to(self._best_x)
            term.set_lam(3 * lam)
            self.solver.descend(term, self._tolerance)
            if self.swaps.recruit(term):
                self.swaps.swap(term, self._tolerance)
            term.set_lam(lam)
            self._enter(term)
        return 0

    cdef int _try_smoothing(self, Term term) except -1 nogil:
        cdef double needed = smoothing_bytes(self.datafit.columns.n_rows, self.solver.blocks.n_columns)
        cdef bint is_plain = self.datafit.augmentation is None and not self.solver.blocks.is_bounded
        if not (needed and self.datafit.loss.is_quadratic and is_plain):
            return 0
        if needed > self.solver.active.room:
            self._smoothing_room = needed
            return 0
        self.datafit.move_to(self._best_x)
        self.starts.smooth(term)
        return self._enter(term)

    cdef int _descend(self, Term term) except -1 nogil:
        """From a start, which may exceed the cap. Returns whether it came to rest."""
        if self.cap is None:
            return self.solver.descend(term, self._tolerance)
        cdef bint is_at_rest = self.cap.descend(term, self._tolerance)
        term.is_closed = True
        return is_at_rest

    cdef int _enter(self, Term term) except -1 nogil:
        """Descend from a start and swap there, unless that runs away or is the best point over again."""
        cdef bint is_at_rest = self._descend(term)
        if is_at_rest and abs(self.solver.objective - self._best) > self._tolerance.move**2:
            self._improve(term, False)
        self._keep_if_lower()
        return 0

    cdef int _improve(self, Term term, bint has_rivals) except -1 nogil:
        """Swap, among rivals that move along with the support, and keep the point if it is the best."""
        for _ in range(4 if self._coherence > COLLINEAR else 2 if self._coherence > COHERENT else 1):
            if not ((has_rivals or self.swaps.recruit(term)) and self.swaps.swap(term, self._tolerance)):
                break
            has_rivals = False
        self._keep_if_lower()
        return 0

    cdef void _keep_if_lower(self) noexcept nogil:
        if self._best == INFINITY or is_below(self.solver.objective, self._best, self._tolerance):
            self._best = self.solver.objective
            copy(&self._best_x[0], &self.datafit.x[0], self._best_x.shape[0])

    cdef Py_ssize_t _count(self, Term term) noexcept nogil:
        """The penalised blocks of the support."""
        cdef Py_ssize_t k, block, count = 0
        for k in range(self.solver.active.count):
            block = self.solver.active.members[k]
            if term.factor[block] > 0.0:
                count += size_of(
                    &self.datafit.x[0], self.solver.blocks.starts[block], self.solver.blocks.starts[block + 1]
                ) > 0.0
        return count
