"""Between correlated columns no single block can move, although a swap would lower F.

    recruit: price the whole working set, and make the likeliest rivals of the support active
    swap: repeat while F falls
        price the active blocks
        for each move, best first, until a few have failed
            make it, refit the support, and undo it unless F fell

Under least squares the quadratic model is f itself, so the trials never touch the rows. Under other losses
the model proposes, and the true F decides.
"""

from libc.math cimport INFINITY, sqrt

from bpiree_dist.core.blocks cimport pull_of, size_of
from bpiree_dist.core.descent cimport ANY, SMOOTH, SUPPORT
from bpiree_dist.core.penalties cimport Terms
from bpiree_dist.core.ranking cimport index_of, key_of, offer
from bpiree_dist.core.tuning cimport FAILURES, PRICING_BUDGET, RIVALS
from bpiree_dist.core.vectors cimport copy

import numpy as np

cdef enum:
    # A move's numbers. A place of −1 is none, and the entering block's values come last.
    GAIN, LEAVING, ENTERING, VALUES
    PROPOSALS = 8  # moves that are refitted on the model, of which the true loss then judges the best few
    MOST_TURNS = 30

cdef double SHORTFALL = 0.1  # of a block's penalty beyond its tangent: moves that lack less are tried too


cdef class Swaps:
    def __init__(self, ProxNewton solver):
        self.solver = solver
        self.active = solver.active
        self._prices = Prices(solver.blocks)
        self._heap = np.empty(solver.blocks.count + 1, np.int64)
        self._moves = Scratch()
        self._saved = Scratch()
        self._proposals = Scratch()
        self._best_x = np.empty(solver.blocks.size)

    cdef int _load(self) except -1 nogil:
        """Expand f about the present point, on the active blocks. Returns whether one model holds them."""
        self.solver.datafit.find_gradient()
        if self.active.size > self.active.largest * self.active.products.sides:
            return False
        self.active.renew()
        self.active.part.model.load(self.solver.datafit.x, self.solver.datafit.gradient)
        return self.active.n_parts == 1

    cdef int recruit(self, Term term) except -1 nogil:
        """Returns whether the budget allowed it."""
        cdef Py_ssize_t leaving, k, wanted, capacity
        if not self._load():
            return False
        self._prices.take_support(self.active.part.model)
        self._list_candidates()
        self._prices.take_candidates(self.active.products, self.solver.datafit.gradient)
        self.coherence = self._prices.coherence(self.active.part.model)
        for leaving in range(self._prices.count + 1):
            if leaving == self._prices.count:
                wanted = 4 * RIVALS + self._prices.count // 2
            elif term.factor[self.active.part.model.blocks[self._prices.support[leaving]]] > 0.0:
                wanted = RIVALS if self._prices.count < 32 else 2 if self._prices.count < 128 else 1
            else:
                continue
            wanted = min(wanted, self.solver.blocks.count)
            for k in range(wanted):
                self._heap[k] = 0
            self._prices.rank_for(self.active.part.model, leaving, &self._heap[0], wanted)
            for k in range(wanted):
                capacity = self.active.largest * self.active.products.sides
                if self._heap[k] and 4 * self.active.size < 3 * capacity:
                    self.active.activate(self._prices.candidates[index_of(self._heap[k])])
        return True

    cdef int _list_candidates(self) except -1 nogil:
        """The penalised blocks at zero: all, or as many of the largest gradients as time and room allow."""
        cdef Py_ssize_t block, start, stop, rank = max(self._prices.rank, 1), sides = self._prices.sides
        cdef Py_ssize_t rows = 0 if self.active.products.is_whole else self.solver.datafit.columns.n_rows
        cdef double by_time = PRICING_BUDGET / (rank * (rows + 2.0 * rank + 4 * sides))
        cdef double by_memory = self.active.room / (48.0 * (rank + sides + 3))
        cdef double affordable = min(by_time, by_memory)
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
                self._heap[block] = 0
            for block in range(self.solver.blocks.count):
                scores[block] *= pull_of(
                    &self.solver.datafit.gradient[0], self.solver.blocks.starts[block],
                    self.solver.blocks.starts[block + 1], self.solver.blocks.lower[block],
                ) / sqrt(self.solver.blocks.norm[block] + 1e-300)
                offer(&self._heap[0], wanted, key_of(scores[block], block))
            least = self._heap[0]
        for block in range(self.solver.blocks.count):
            if scores[block] > 0.0 and key_of(scores[block], block) >= least:
                self._prices.add_candidate(block, block)
        return 0

    cdef int swap(self, Term term, Tolerance tolerance) except -1 nogil:
        """Among the active blocks, ending at rest on all. Returns whether F fell."""
        cdef bint has_fallen = False
        if self.active.is_exact() and term.penalty.is_exact:
            has_fallen = self._load() and self._swap_on_model(term, tolerance)
            if has_fallen:
                self.active.part.model.store(self.solver.datafit.x)
                self.solver.datafit.forget()
                self.solver.descend(term, tolerance)
            return has_fallen
        for _ in range(MOST_TURNS):
            if not (self._load() and self._swap_on_loss(term, tolerance)):
                break
            has_fallen = True
            if not self.solver.descend(term, tolerance):
                break
        return has_fallen

    cdef int _swap_on_model(self, Term term, Tolerance tolerance) except -1 nogil:
        cdef double first = self.active.part.model.objective(term)
        cdef double trial, before, best_so_far, spent, objective = first
        cdef Py_ssize_t turn, chances
        for turn in range(MOST_TURNS):
            self._price_moves(term)
            self._save()
            before = objective
            chances = FAILURES + 2 * self._blind_tries() + self._prices.count // 16
            while chances and self._make_next_move(term, tolerance):
                self.active.part.minimise(term, tolerance.move, SUPPORT)
                trial = self.active.part.model.objective(term)
                best_so_far = self.solver.objective + objective - first  # as a value of F
                if is_below(self.solver.objective + trial - first, best_so_far, tolerance):
                    objective = trial
                    self._save()
                else:
                    self._restore()
                    chances -= 1
                self.solver.datafit.columns.runner.poll()
            if objective == before:
                break
            self.active.part.minimise(term, tolerance.move, ANY)
            objective = self.active.part.model.objective(term)
            spent = (turn - 1.0) * self._prices.rank * self._prices.rank * self.active.size
            if spent >= 0.1 * PRICING_BUDGET:
                break
        return objective < first

    cdef int _swap_on_loss(self, Term term, Tolerance tolerance) except -1 nogil:
        """Make the first move that lowers the true F, if there is one."""
        cdef Py_ssize_t k, count = 0, size = self.active.part.model.size
        cdef double objective = self.solver.objective
        cdef double levels[PROPOSALS]
        cdef int64_t best
        self._price_moves(term)
        self._save()
        # A refit on the true loss makes up for a part of one block's penalty, at most.
        cdef double penalty = objective - self.solver.datafit.value
        cdef double ceiling = objective + 0.15 * penalty / max(self._prices.count, 1)
        self._proposals.fit(PROPOSALS, size)
        copy(&self._best_x[0], &self.solver.datafit.x[0], self._best_x.shape[0])
        while count < PROPOSALS and self._make_next_move(term, tolerance):
            self.active.part.minimise(term, tolerance.move, SMOOTH)
            copy(&self._proposals.table[count, 0], &self.active.part.model.x[0], size)
            self.active.part.model.store(self.solver.datafit.x)
            self.solver.datafit.forget()
            self.solver.evaluate(term)
            levels[count] = self.solver.objective
            count += 1
            self._restore()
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

    cdef int _price_moves(self, Term term) except -1 nogil:
        """For each penalised block of the support, its drop and best replacement; and the best additions."""
        cdef Py_ssize_t leaving, place, k
        cdef double cost, slack, refund, size, factor
        cdef int64_t best[FAILURES]
        cdef Terms terms
        cdef const int64_t* starts = &self.active.part.model.starts[0]
        self._prices.take_support(self.active.part.model)
        self._prices.take_active(self.active.part.model)
        self._moves.fit(
            2 * self._prices.count + FAILURES,
            VALUES + self.solver.blocks.largest_group * self.solver.blocks.tasks_each,
        )
        self._n_moves = 0
        for leaving in range(self._prices.count):
            place = self._prices.support[leaving]
            factor = term.factor[self.active.part.model.blocks[place]]
            if factor == 0.0:
                continue
            best[0] = 0
            size = size_of(&self.active.part.model.x[0], starts[place], starts[place + 1])
            terms = term.penalty.terms(size, term.lam)
            refund = factor * (terms.value - terms.slope * size)
            cost = self._prices.rank_for(self.active.part.model, leaving, best, 1) - refund
            slack = SHORTFALL * refund
            self._list_move(slack - cost, place, -1)
            if best[0]:
                self._price_entry(term, place, index_of(best[0]), cost, slack)
        for k in range(FAILURES):
            best[k] = 0
        self._prices.rank_for(self.active.part.model, self._prices.count, best, 1 + self._blind_tries())
        for k in range(FAILURES):
            if best[k]:
                self._price_entry(term, -1, index_of(best[k]), 0.0, 0.0)
        return 0

    cdef Py_ssize_t _blind_tries(self) noexcept nogil:
        """Prices miss what a group's columns can do against each other, so a few are added regardless."""
        return FAILURES - 1 if self.solver.blocks.largest_group > 1 else 0

    cdef void _price_entry(
        self, Term term, Py_ssize_t leaving, Py_ssize_t candidate, double cost, double slack
    ) noexcept nogil:
        """List the move in which a candidate enters, once the block at `leaving` has left at this cost."""
        cdef Py_ssize_t i, entering = self._prices.candidates[candidate]
        cdef Py_ssize_t length = self.active.part.model.starts[entering + 1]
        cdef double factor = term.factor[self.active.part.model.blocks[entering]]
        cdef double* values = &self._moves.table[self._n_moves, VALUES]
        cdef double stiffness = self._prices.entering_values(candidate, values)
        length -= self.active.part.model.starts[entering]
        cdef double wish = size_of(values, 0, length)
        stiffness /= wish * wish
        # Where the prox is zero, the move may yet pay through the others' concavity.
        cdef double size = max(term.penalty.shrink(wish, factor / stiffness, term.lam), 0.6 * wish)
        cdef Terms terms = term.penalty.terms(size, term.lam)
        cost += stiffness * size * (0.5 * size - wish) + factor * terms.value
        slack = slack or SHORTFALL * factor * (terms.value - terms.slope * size)
        if leaving < 0 and self._blind_tries():
            cost = min(cost, 0.999 * slack)
        for i in range(length):
            values[i] *= size / wish
        self._list_move(slack - cost, leaving, entering)

    cdef void _list_move(self, double gain, Py_ssize_t leaving, Py_ssize_t entering) noexcept nogil:
        if gain > 0.0:
            self._moves.table[self._n_moves, GAIN] = gain
            self._moves.table[self._n_moves, LEAVING] = leaving
            self._moves.table[self._n_moves, ENTERING] = entering
            self._n_moves += 1

    cdef int _make_next_move(self, Term term, Tolerance tolerance) except -1 nogil:
        """On the model: the best that is left and still possible. Returns whether there was one."""
        cdef Py_ssize_t k, leaving, entering
        cdef const double* x = &self.active.part.model.x[0]
        cdef const int64_t* starts = &self.active.part.model.starts[0]
        cdef double* move
        cdef int64_t best
        while True:
            best = 0
            for k in range(self._n_moves):
                best = max(best, key_of(self._moves.table[k, GAIN], k))
            if not best:
                return False
            move = &self._moves.table[index_of(best), 0]
            move[GAIN] = 0.0
            leaving = <Py_ssize_t>move[LEAVING]
            entering = <Py_ssize_t>move[ENTERING]
            if leaving >= 0 and size_of(x, starts[leaving], starts[leaving + 1]) == 0.0:
                continue
            if entering >= 0 and size_of(x, starts[entering], starts[entering + 1]) > 0.0:
                continue
            if leaving >= 0:
                self.active.part.model.move_block(leaving, NULL)
            if entering >= 0:
                self.active.part.model.move_block(entering, move + VALUES)
                if self.solver.blocks.largest_group > 1:
                    self._fit_freely(term, self.active.part.model.blocks[entering], tolerance)
            return True

    cdef int _fit_freely(self, Term term, Py_ssize_t block, Tolerance tolerance) except -1 nogil:
        """Without its penalty, so that a group whose values are still poor is not dropped at once."""
        cdef double factor = term.factor[block]
        term.factor[block] = 0.0
        self.active.part.minimise(term, tolerance.move, SUPPORT)
        term.factor[block] = factor
        return 0

    cdef int _save(self) except -1 nogil:
        cdef Py_ssize_t size = self.active.part.model.size
        self._saved.fit(2, size)
        copy(&self._saved.table[0, 0], &self.active.part.model.x[0], size)
        copy(&self._saved.table[1, 0], &self.active.part.model.gradient[0], size)
        self._saved_level = self.active.part.model.level
        return 0

    cdef void _restore(self) noexcept nogil:
        cdef Py_ssize_t size = self.active.part.model.size
        copy(&self.active.part.model.x[0], &self._saved.table[0, 0], size)
        copy(&self.active.part.model.gradient[0], &self._saved.table[1, 0], size)
        self.active.part.model.level = self._saved_level
