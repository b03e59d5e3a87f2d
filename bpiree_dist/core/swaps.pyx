"""Between correlated columns no single block can move, although a swap would lower F.

    recruit: price the whole working set, and make the likeliest rivals of the support active
    swap: make moves among the active blocks while F falls, and descend

Under least squares the quadratic model is f itself, so the trials never touch the rows. Under other losses
the model proposes, and the true F decides.
"""

from libc.math cimport INFINITY, sqrt

from bpiree_dist.core.blocks cimport pull_of, size_of
from bpiree_dist.core.descent cimport SMOOTH
from bpiree_dist.core.moves cimport is_below
from bpiree_dist.core.prices cimport end_of_slice
from bpiree_dist.core.ranking cimport index_of, key_of, offer, score_of
from bpiree_dist.core.tuning cimport FAILURES, MOST_TURNS, PRICING_BUDGET, RIVALS
from bpiree_dist.core.vectors cimport copy

import numpy as np

cdef enum:
    PROPOSALS = 8  # moves that are refitted on the model, of which the true loss then judges the best few


cdef class Swaps:
    def __init__(self, ProxNewton solver):
        self.solver = solver
        self.active = solver.active
        self.moves = Moves(solver.blocks, solver.datafit.columns.runner)
        self._prices = self.moves.prices
        self._heaps = np.empty((RIVALS + 1) * (solver.blocks.count + 4), np.int64)
        self._proposals = Scratch()
        self._best_x = np.empty(solver.blocks.size)

    cdef bint _has_room(self, double share) noexcept nogil:
        """Whether the active blocks take no more than this share of the largest Hessian."""
        cdef Py_ssize_t variables = self.active.size // self.active.products.sides
        if variables <= share * self.active.largest or self.active.largest >= self.solver.blocks.size:
            return True
        self.variables_wanted = max(self.variables_wanted, 2 * variables)  # with their rivals
        return False

    cdef int _load(self, bint renews) except -1 nogil:
        """Expand f about the present point, on the active blocks. Returns whether one model holds them.

        Unless it `renews`, the Hessian is kept for as long as a descent would keep it.
        """
        self.solver.datafit.find_gradient()
        if not self._has_room(1.0):
            return False
        if renews:
            self.active.renew()
        else:
            self.active.prepare(0.0)
        self.active.part.model.load(self.solver.datafit.x, self.solver.datafit.gradient)
        return self.active.n_parts == 1

    cdef int recruit(self, Term term) except -1 nogil:
        """Returns whether the budget allowed it."""
        cdef Py_ssize_t leaving, k, count, each, additions, stop, first = 0
        cdef double factor
        cdef int64_t* heaps = &self._heaps[0]  # one for each block of the support, and a larger one for none
        self.solver.datafit.find_gradient()
        term.score(self.solver.datafit.gradient, self.active.products.curvature, self.solver.scores)
        self.active.drop_idle(self.solver.scores)  # earlier rivals make way
        if not self._load(True):
            return False
        self._prices.take_support(self.active.part.model)
        self._list_candidates()
        count = self._prices.count
        each = RIVALS if count < 32 else 2 if count < 128 else 1
        additions = 4 * RIVALS + count // 2
        for k in range(count * each + additions):
            heaps[k] = 0
        while first < self._prices.n_listed:
            stop = end_of_slice(
                self._prices.listed_starts, first, self._prices.n_listed,
                self._prices.slice_size(self.active.room / 4),
            )
            self._prices.take_listed(first, stop, self.active.products, self.solver.datafit.gradient)
            for leaving in range(count):
                if term.factor[self.active.part.model.blocks[self._prices.support[leaving]]] > 0.0:
                    self._prices.rank_for(leaving, heaps + leaving * each, each, first)
            self._prices.rank_for(count, heaps + count * each, additions, first)
            first = stop
        self.coherence = self._prices.coherence()
        self.best_addition = 0.0
        for k in range(count * each, count * each + additions):
            if heaps[k]:
                factor = term.factor[self._prices.listed[index_of(heaps[k])]]
                self.best_addition = max(self.best_addition, 0.5 * score_of(heaps[k]) / factor)
        for k in range(count * each + additions):
            if heaps[k] and self._has_room(0.75):
                self.active.activate(self._prices.listed[index_of(heaps[k])])
        return True

    cdef int _list_candidates(self) except -1 nogil:
        """The penalised blocks at zero: all, or as many of the largest gradients as there is time for."""
        cdef Py_ssize_t block, start, stop, rank = max(self._prices.rank, 1), sides = self._prices.sides
        cdef double rows = self.solver.datafit.columns.n_rows
        cdef double affordable = PRICING_BUDGET / (rank * (rows + 2.0 * rank + 4 * sides))
        cdef Py_ssize_t wanted = self.solver.blocks.count
        cdef double* scores = &self.solver.scores[0]
        cdef int64_t least = 0
        for block in range(self.solver.blocks.count):
            start = self.solver.blocks.starts[block]
            stop = self.solver.blocks.starts[block + 1]
            scores[block] = 0.0
            if self.solver.blocks.factor[block] * self.solver.blocks.norm[block] > 0.0:
                if size_of(&self.solver.datafit.x[0], start, stop) == 0.0:
                    scores[block] = 1.0
        if affordable * sides < self.solver.blocks.size:
            wanted = <Py_ssize_t>(wanted * affordable * sides / self.solver.blocks.size) + 1
            for block in range(wanted):
                self._heaps[block] = 0
            for block in range(self.solver.blocks.count):
                scores[block] *= pull_of(
                    self.solver.blocks, block, &self.solver.datafit.gradient[self.solver.blocks.starts[block]]
                ) / sqrt(self.solver.blocks.norm[block] + 1e-300)
                offer(&self._heaps[0], wanted, key_of(scores[block], block))
            least = self._heaps[0]
        for block in range(self.solver.blocks.count):
            if scores[block] > 0.0 and key_of(scores[block], block) >= least:
                self._prices.list_candidate(block, block)
        return 0

    cdef int swap(self, Term term, Tolerance tolerance) except -1 nogil:
        """Among the active blocks, ending at rest on all. Returns whether F fell."""
        cdef bint has_fallen = False
        if not self._load(False):
            return False
        if self.active.is_exact() and term.penalty.is_exact:
            has_fallen = self.moves.improve(self.active.part, term, tolerance, self.solver.objective)
            if has_fallen:
                self.active.part.model.store(self.solver.datafit.x)
                self.solver.datafit.forget()
                self.solver.descend(term, tolerance)
            return has_fallen
        for _ in range(MOST_TURNS):
            if not self._swap_on_loss(term, tolerance):
                break
            has_fallen = True
            if not (self.solver.descend(term, tolerance) and self._load(False)):
                break
        return has_fallen

    cdef int split(self, Term term, Tolerance tolerance) except -1 nogil:
        """`Moves.split` among the active blocks, where the model is f itself. Returns whether x moved."""
        if not (self._load(False) and self.active.is_exact() and term.penalty.is_exact):
            return False
        if not self.moves.split(self.active.part, term, tolerance, self.solver.objective):
            return False
        self.active.part.model.store(self.solver.datafit.x)
        self.solver.datafit.forget()
        return True

    cdef int _swap_on_loss(self, Term term, Tolerance tolerance) except -1 nogil:
        """Make the first move that lowers the true F, if there is one."""
        cdef Py_ssize_t k, count = 0, size = self.active.part.model.size
        cdef double objective = self.solver.objective
        cdef double levels[PROPOSALS]
        cdef int64_t best
        self.moves.price(self.active.part, term)
        # A refit on the true loss makes up for a part of one block's penalty, at most.
        cdef double penalty = objective - self.solver.datafit.value
        cdef double ceiling = objective + 0.15 * penalty / max(self._prices.count, 1)
        self._proposals.fit(PROPOSALS, size)
        copy(&self._best_x[0], &self.solver.datafit.x[0], self._best_x.shape[0])
        while count < PROPOSALS and self.moves.make_next(term, tolerance):
            self.active.part.minimise(term, tolerance.move, SMOOTH)
            copy(&self._proposals.table[count, 0], &self.active.part.model.x[0], size)
            self.active.part.model.store(self.solver.datafit.x)
            self.solver.datafit.forget()
            self.solver.evaluate(term)
            levels[count] = self.solver.objective
            count += 1
            self.moves.undo()
        for _ in range(FAILURES):
            best = 0
            for k in range(count):
                best = max(best, key_of(ceiling - levels[k], k))
            if not best:
                break
            levels[index_of(best)] = INFINITY
            copy(&self.active.part.model.x[0], &self._proposals.table[index_of(best), 0], size)
            self.active.part.model.store(self.solver.datafit.x)
            self.solver.datafit.forget()
            self.solver.refit(term, tolerance, objective)
            if is_below(self.solver.objective, objective, tolerance):
                return True
        self.solver.datafit.move_to(self._best_x)
        self.solver.evaluate(term)
        return False
