"""Add, drop or swap one block on a quadratic model, while the rest of its support is refitted.

    repeat while the model's F falls
        price the model's blocks
        for each move, best first, until a few have failed
            make it, refit the support, and undo it unless F fell
"""

from bpiree_dist.core.blocks cimport Blocks, confined, size_of
from bpiree_dist.core.descent cimport ANY, SUPPORT
from bpiree_dist.core.penalties cimport Terms
from bpiree_dist.core.ranking cimport index_of, key_of, score_of
from bpiree_dist.core.tuning cimport FAILURES, MOST_TURNS, PRICING_BUDGET
from bpiree_dist.core.vectors cimport copy

cdef enum:
    # A move's numbers. A place of −1 is none, and the entering block's values come last.
    GAIN, LEAVING, ENTERING, VALUES

cdef double SHORTFALL = 0.1  # of a block's penalty beyond its tangent: moves that lack less are tried too
cdef double HALF_A_RIVAL = 0.2  # the share of a block's work that each of two must be able to do, to split it


cdef class Moves:
    def __init__(self, Blocks layout, Runner runner):
        self.prices = ModelPrices(layout)
        self._runner = runner
        self._moves = Scratch()
        self._saved = Scratch()

    cdef int improve(self, Descent part, Term term, Tolerance tolerance, double objective) except -1 nogil:
        """The loop above, from a point where F is `objective`. Returns whether F fell."""
        cdef double rest = objective - part.model.objective(term)  # of F, outside the model
        cdef double before, spent, first = objective
        cdef Py_ssize_t turn, chances
        for turn in range(MOST_TURNS):
            self.price(part, term)
            before = objective
            chances = FAILURES + 2 * self._blind_tries() + self.prices.count // 16
            while chances and self.make_next(term, tolerance):
                chances -= not self._keep_if_lower(term, tolerance, rest, &objective)
            if objective == before:
                break
            part.minimise(term, tolerance.move, ANY)
            objective = rest + part.model.objective(term)
            spent = (turn - 1.0) * self.prices.rank * self.prices.rank * part.model.size
            if spent >= 0.1 * PRICING_BUDGET:
                break
        return objective < first

    cdef int split(self, Descent part, Term term, Tolerance tolerance, double objective) except -1 nogil:
        """Put two rivals in the place of each block in turn, where that lowers F. Returns whether it did.

        One column between two true ones can stand in for both, and then neither can replace it alone.
        """
        cdef Py_ssize_t leaving, place
        cdef double first = objective, rest = objective - part.model.objective(term)
        cdef int64_t pair[2]
        self.price(part, term)
        for leaving in range(self.prices.count):
            place = self.prices.support[leaving]
            pair[0] = pair[1] = 0
            self.prices.rank_for(leaving, pair, 2, 0)
            if term.factor[part.model.blocks[place]] == 0.0 or score_of(pair[0]) < HALF_A_RIVAL:
                continue
            part.model.move_block(place, NULL)
            self._enter_in_part(index_of(pair[0]))
            self._enter_in_part(index_of(pair[1]))
            self._keep_if_lower(term, tolerance, rest, &objective)
        return objective < first

    cdef int _keep_if_lower(
        self, Term term, Tolerance tolerance, double rest, double* objective
    ) except -1 nogil:
        """Refit the support after a move, and undo it unless F fell. `rest` is F's part outside the model."""
        self._part.minimise(term, tolerance.move, SUPPORT)
        cdef double trial = rest + self._model.objective(term)
        cdef bint has_fallen = is_below(trial, objective[0], tolerance)
        if has_fallen:
            objective[0] = trial
            self._save()
        else:
            self.undo()
        self._runner.poll()
        return has_fallen

    cdef int _enter_in_part(self, Py_ssize_t candidate) except -1 nogil:
        """At a little over half of what it would take alone, since it shares the work with another."""
        cdef Py_ssize_t i, place = self.prices.listed[candidate]
        cdef Py_ssize_t own = self._model.layout.starts[self._model.blocks[place]]
        cdef const double* lower = &self._model.layout.lower[own]
        cdef const double* upper = &self._model.layout.upper[own]
        cdef double* values = &self._moves.table[0, VALUES]
        self.prices.entering_values(candidate, values)
        for i in range(self._model.starts[place + 1] - self._model.starts[place]):
            values[i] = confined(0.6 * values[i], lower[i], upper[i])
        self._model.move_block(place, values)
        return 0

    cdef int price(self, Descent part, Term term) except -1 nogil:
        """List each penalised block's drop and best replacement, and the best additions.

        A closed term has replacements alone. `undo` then comes back to this point.
        """
        cdef Py_ssize_t leaving, place, k
        cdef double cost, slack, refund, size, factor
        cdef int64_t best[FAILURES]
        cdef Terms terms
        cdef const int64_t* starts = &part.model.starts[0]
        if part is not self._part:
            with gil:
                self._part = part
                self._model = part.model
        self._save()
        self.prices.take_support(self._model)
        self.prices.take_active(self._model)
        self._moves.fit(
            2 * self.prices.count + FAILURES,
            VALUES + self._model.layout.largest_group * self._model.layout.tasks_each,
        )
        self._count = 0
        for leaving in range(self.prices.count):
            place = self.prices.support[leaving]
            factor = term.factor[self._model.blocks[place]]
            if factor == 0.0:
                continue
            best[0] = 0
            size = size_of(&self._model.x[0], starts[place], starts[place + 1])
            terms = term.penalty.terms(size, term.lam)
            refund = factor * (terms.value - terms.slope * size)
            cost = self.prices.rank_for(leaving, best, 1, 0) - refund
            slack = SHORTFALL * refund
            if not term.is_closed:
                self._list(slack - cost, place, -1)
            if best[0]:
                self._price_entry(term, place, index_of(best[0]), cost, slack)
        if term.is_closed:
            return 0
        for k in range(FAILURES):
            best[k] = 0
        self.prices.rank_for(self.prices.count, best, 1 + self._blind_tries(), 0)
        for k in range(FAILURES):
            if best[k]:
                self._price_entry(term, -1, index_of(best[k]), 0.0, 0.0)
        return 0

    cdef Py_ssize_t _blind_tries(self) noexcept nogil:
        """Prices miss what a group's columns can do against each other, so a few are added regardless."""
        return FAILURES - 1 if self._model.layout.largest_group > 1 else 0

    cdef void _price_entry(
        self, Term term, Py_ssize_t leaving, Py_ssize_t candidate, double cost, double slack
    ) noexcept nogil:
        """List the move in which a candidate enters, once the block at `leaving` has left at this cost."""
        cdef Py_ssize_t i, entering = self.prices.listed[candidate]
        cdef Py_ssize_t length = self._model.starts[entering + 1]
        cdef double factor = term.factor[self._model.blocks[entering]]
        cdef Py_ssize_t own = self._model.layout.starts[self._model.blocks[entering]]
        cdef const double* lower = &self._model.layout.lower[own]
        cdef const double* upper = &self._model.layout.upper[own]
        cdef double* values = &self._moves.table[self._count, VALUES]
        cdef double stiffness = self.prices.entering_values(candidate, values)
        length -= self._model.starts[entering]
        if term.is_closed and self._task_at(entering) != self._task_at(leaving):
            return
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
            values[i] = confined(values[i] * (size / wish), lower[i], upper[i])
        self._list(slack - cost, leaving, entering)

    cdef Py_ssize_t _task_at(self, Py_ssize_t place) noexcept nogil:
        """0 where blocks span the tasks."""
        return self._model.blocks[place] // self._model.layout.n_groups

    cdef void _list(self, double gain, Py_ssize_t leaving, Py_ssize_t entering) noexcept nogil:
        if gain > 0.0:
            self._moves.table[self._count, GAIN] = gain
            self._moves.table[self._count, LEAVING] = leaving
            self._moves.table[self._count, ENTERING] = entering
            self._count += 1

    cdef int make_next(self, Term term, Tolerance tolerance) except -1 nogil:
        """On the model: the best that is left and still possible. Returns whether there was one."""
        cdef Py_ssize_t k, leaving, entering
        cdef const double* x = &self._model.x[0]
        cdef const int64_t* starts = &self._model.starts[0]
        cdef double* move
        cdef int64_t best
        while True:
            best = 0
            for k in range(self._count):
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
                self._model.move_block(leaving, NULL)
            if entering >= 0:
                self._model.move_block(entering, move + VALUES)
                if self._model.layout.largest_group > 1:
                    self._fit_freely(term, self._model.blocks[entering], tolerance)
            return True

    cdef int _fit_freely(self, Term term, Py_ssize_t block, Tolerance tolerance) except -1 nogil:
        """Without its penalty, so that a group whose values are still poor is not dropped at once."""
        cdef double factor = term.factor[block]
        term.factor[block] = 0.0
        self._part.minimise(term, tolerance.move, SUPPORT)
        term.factor[block] = factor
        return 0

    cdef int _save(self) except -1 nogil:
        cdef Py_ssize_t size = self._model.size
        self._saved.fit(2, size)
        copy(&self._saved.table[0, 0], &self._model.x[0], size)
        copy(&self._saved.table[1, 0], &self._model.gradient[0], size)
        self._saved_level = self._model.level
        return 0

    cdef void undo(self) noexcept nogil:
        cdef Py_ssize_t size = self._model.size
        copy(&self._model.x[0], &self._saved.table[0, 0], size)
        copy(&self._model.gradient[0], &self._saved.table[1, 0], size)
        self._model.level = self._saved_level
