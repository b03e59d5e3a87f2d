"""Prox-Newton: replace the loss by a quadratic, minimise that, and search the line on the true F.

    repeat
        take the exact gradient, and stop if no block would move
        make the violators active, and grow or renew the Hessian
        for each part of the active blocks (one, unless their Hessian exceeds the budget)
            minimise the quadratic on that part, and go as far towards its minimum as F falls
        extrapolate from the last steps

The gradient is exact, so a Hessian that is stale, rounded or cut into parts costs steps but no digits. Under
least squares one step is enough for the active blocks, and needs no line search.
"""

from libc.math cimport INFINITY, fabs, fmin, sqrt

from bpiree_dist.core.blocks cimport confined, curvature_of, size_of
from bpiree_dist.core.descent cimport ANY, SUPPORT
from bpiree_dist.core.hessian cimport Isotropic
from bpiree_dist.core.penalties cimport L1
from bpiree_dist.core.tuning cimport ACCURACY, MOST_STEPS, ROUNDING, STRIDE

import numpy as np


cdef inline void note_move(Unrest* unrest, double move, double allowed) noexcept nogil:
    unrest.move = max(unrest.move, move)
    if move > allowed:
        unrest.excess = max(unrest.excess, move / allowed)
        unrest.aim = min(unrest.aim, allowed)


cdef class ProxNewton:
    """It moves the datafit's point, and leaves F there in `objective`."""

    def __init__(self, ActiveSet active):
        self.active = active
        self.datafit = active.datafit
        self.blocks = active.blocks
        self.scores = np.empty(self.blocks.count)
        self._violators = np.empty(self.blocks.count, np.int64)
        self._independence = self.datafit.independence(self.blocks.free, active.largest // 2)
        self._anderson = Anderson(active)
        self._tangent = Term(self.blocks, L1())
        self._change, self._origin = np.zeros((2, self.blocks.size))

    cdef int evaluate(self, Term term) except -1 nogil:
        """Find F, and make the support active."""
        self.datafit.evaluate()
        self.active.begin(term)
        term.total(self.datafit.support[:self.datafit.n_support], self.datafit.x, &self.objective)
        self.objective += self.datafit.value
        return 0

    cdef int descend(self, Term term, Tolerance tolerance) except -1 nogil:
        """To a point at which no block would move. Returns whether it got there."""
        return self._iterate(term, tolerance, True, INFINITY)

    cdef int refit(self, Term term, Tolerance tolerance, double ceiling) except -1 nogil:
        """Move the support alone, and give up once F will plainly stay above the ceiling."""
        return self._iterate(term, tolerance, False, ceiling)

    cdef bint has_exact_prox(self, Term term) noexcept nogil:
        """Whether a block's prox shows all that it could do alone. If not, only a step can show a jump."""
        if term.penalty.is_convex or term.lam == 0.0:
            return True
        return self.datafit.loss.is_quadratic and self.blocks.largest_group == 1

    cdef int _iterate(self, Term term, Tolerance tolerance, bint whole, double ceiling) except -1 nogil:
        """The loop at the head of this file, on the `whole` working set or on the support alone.

        Returns whether it came to rest.
        """
        cdef int scope = EVERYWHERE if whole else ON_SUPPORT
        cdef int moves = ANY if whole else SUPPORT
        cdef bint has_moved, is_at_rest, has_fallen, is_mostly_active
        cdef Py_ssize_t part, newcomers, idle_steps = 0
        cdef double before, leeway, accuracy
        cdef double last_move = INFINITY, least_excess = INFINITY, lowest = INFINITY
        cdef Unrest unrest
        self.evaluate(term)
        self._proposes_jumps = True
        self._keeps_support = False
        self._anderson.count = 0
        for _ in range(MOST_STEPS):
            self.datafit.columns.runner.poll()
            self.measure(term, tolerance, self.active.products.curvature, scope, True, &unrest)
            is_at_rest = unrest.excess <= 1.0
            if is_at_rest and not self._may_hide_jump(term, &unrest):
                if scope != ON_ACTIVE:
                    return True
                scope = EVERYWHERE
                continue
            # Where neither F nor the moves fall any more, rounding error is all that is left.
            has_fallen = self.objective < lowest - ROUNDING * fabs(lowest)
            if has_fallen or unrest.excess < 0.9 * least_excess:
                idle_steps = 0
            elif idle_steps == (2 if self.active.is_exact() else 20):
                return is_at_rest and scope != ON_ACTIVE
            else:
                idle_steps += 1
            lowest = min(lowest, self.objective)
            least_excess = min(least_excess, unrest.excess)

            newcomers = self.active.admit(term, self.scores) if scope == EVERYWHERE else 0
            if self.active.prepare(unrest.move / last_move):
                self._anderson.count = 0
            last_move = max(unrest.move, 1e-300)
            if not self.active.is_exact():
                leeway = 0.02
                self._anderson.before_step()
            else:  # many newcomers are likely to draw in others, for which a further step is needed
                leeway = 1e-3 if newcomers > 150 else 0.0
            accuracy = max(0.5 * unrest.aim, leeway * unrest.move)
            before = self.objective
            has_moved = False
            self._keeps_support = self._is_gradient_current = True
            part = 0
            while self.active.select(part):
                has_moved |= self._step(term, accuracy, moves)
                part += 1
            if not has_moved:
                if not is_at_rest and not self.active.damp():
                    return False
                self._anderson.count = 0
            elif self.active.is_exact() or not self._keeps_support:
                self._anderson.count = 0
            elif self._anderson.after_step(self._change):
                self._search_line(term, 1.0, 1)
            if 2 * self.objective - before > ceiling:  # even a second such fall would not do
                return False
            if whole:  # while a step is inexact, most of the working set need not be looked at after each
                is_mostly_active = self.blocks.size < 2 * self.active.size
                scope = EVERYWHERE if self.active.is_exact() or is_mostly_active else ON_ACTIVE
        return False

    cdef bint _may_hide_jump(self, Term term, Unrest* unrest) noexcept nogil:
        """Whether a point that was measured to be at rest needs another step all the same.

        Without an exact prox, `measure` sees no jumps. So a step must have left the support as it was and,
        while steps propose jumps, no violator may be waiting outside the active set.
        """
        if self.has_exact_prox(term):
            return False
        return not self._keeps_support or (self._proposes_jumps and unrest.outside > 0)

    cdef int measure(
        self, Term term, Tolerance tolerance, double curvature, int scope, bint briefly, Unrest* unrest
    ) except -1 nogil:
        """Take the gradient, and find how far the blocks in the scope would move at this mean curvature.

        `briefly` passes over the lesser violators, once it is known that the point is not at rest.
        """
        cdef Py_ssize_t k, block, n_support
        cdef const double* x = &self.datafit.x[0]
        cdef const double* gradient = &self.datafit.gradient[0]
        cdef double own, move, allowed, free, slack, reach = 0.0, top_score = 0.0
        cdef bint by_prox = self.has_exact_prox(term)
        cdef bint is_bound = curvature == self.datafit.loss.bound  # what pays under a bound pays on F too
        if scope == EVERYWHERE:
            self.datafit.find_gradient()
        else:
            self.datafit.find_gradient_on(self.active.members[:self.active.count])
        n_support = self.datafit.n_support
        if not term.penalty.is_exact:
            term.tilt(self.datafit.support[:n_support], self.datafit.x, self.datafit.gradient)
            self.datafit.has_gradient = False
        for k in range(n_support):
            block = self.datafit.support[k]
            own = curvature_of(self.blocks, block, curvature)
            reach += size_of(x, self.blocks.starts[block], self.blocks.starts[block + 1]) * sqrt(own)
        # Rounding error excuses a gradient only while that can cost no more than a hundredth of F. With no
        # penalty at all F may be 0, so there `Continuation` looks for the cause instead.
        slack = self.objective - self.datafit.loss.floors[self.datafit.loss.problem]
        unrest[0] = Unrest(0.0, 0.0, tolerance.move, ROUNDING * (reach + self.scale), False, 0)
        unrest.is_blurred = 0.01 * slack < unrest.rounding * reach
        if unrest.is_blurred and (term.lam > 0.0 or term.is_opening):
            unrest.rounding = max(0.01 * slack / reach, 0.0)
        free = self._allowed_free_move(&tolerance, slack)
        if free < tolerance.move and self.datafit.sharpen(free):  # a Gram matrix had lost those digits
            self.evaluate(term)
            return self.measure(term, tolerance, curvature, scope, briefly, unrest)
        tolerance.rounding *= unrest.rounding  # from a share of the error to a move
        for k in range(n_support):
            block = self.datafit.support[k]
            own = curvature_of(self.blocks, block, curvature)
            move = term.move_of(block, x, gradient, own, by_prox)
            allowed = term.allowed_move(block, own, &tolerance) if term.factor[block] else free
            note_move(unrest, move, allowed)
        for k in range(self._list_violators(term, curvature, scope)):
            block = self._violators[k]
            unrest.outside += not self.active.is_active[block]
            if briefly and unrest.excess > 1.0 and self.scores[block] <= top_score:
                continue
            top_score = self.scores[block]
            own = curvature_of(self.blocks, block, curvature)
            move = term.move_of(block, x, gradient, own, by_prox or is_bound)
            allowed = term.allowed_move(block, own, &tolerance) if term.factor[block] else free
            note_move(unrest, move, allowed)
        unrest.aim = max(unrest.aim, ACCURACY * ROUNDING * (reach + self.scale))
        return 0

    cdef double _allowed_free_move(self, Tolerance* tolerance, double slack) noexcept nogil:
        """As `Term.allowed_move`, for blocks that have no penalty by whose slope to prove a gap.

        Together they could lower F by about their squared moves over their independence, which is tiny where
        they share a heavy row. `slack` is F less its floor, or NaN.
        """
        cdef double share = sqrt(tolerance.gap * self._independence)
        if tolerance.move <= share * self.scale:
            return tolerance.move
        return share * fmin(sqrt(fabs(slack)), self.scale)

    cdef Py_ssize_t _list_violators(self, Term term, double curvature, int scope) noexcept nogil:
        """Score the blocks in the scope, and list those at zero that may move. Returns how many there are."""
        cdef Py_ssize_t k, block, count = 0, in_scope = 0
        cdef const int64_t* blocks = &self.active.members[0]
        cdef int64_t* violators = &self._violators[0]
        cdef double* scores = &self.scores[0]
        if scope == EVERYWHERE:
            blocks = &self.blocks.everything[0]
            in_scope = self.blocks.count
            term.score(self.datafit.gradient, curvature, self.scores)
        elif scope == ON_ACTIVE:
            in_scope = self.active.count
            for k in range(in_scope):
                scores[blocks[k]] = term.score_of(blocks[k], &self.datafit.gradient[0], curvature)
        for k in range(self.datafit.n_support):
            scores[self.datafit.support[k]] = 0.0
        for k in range(in_scope):
            block = blocks[k]
            violators[count] = block
            count += not scores[block] <= 1.0  # a NaN must not pass for rest
        return count

    cdef int _step(self, Term term, double accuracy, int moves) except -1 nogil:
        """On the selected part. Returns whether x moved.

        Once a proposed jump has failed, steps follow the penalty's tangent, as the paper's do.
        """
        cdef Py_ssize_t place, i, block, count = self.active.part.model.count
        cdef bint may_jump = self._proposes_jumps and term.lam > 0.0 and not term.penalty.is_convex
        cdef double size, length
        if not self._is_gradient_current:
            self.datafit.find_gradient_on(self.active.part.model.blocks[:count])
            if not term.penalty.is_exact:
                term.tilt(self.active.part.model.blocks[:count], self.datafit.x, self.datafit.gradient)
                self.datafit.has_gradient = False
        self.active.part.model.load(self.datafit.x, self.datafit.gradient)
        if self._proposes_jumps:
            self.active.part.minimise(term, accuracy, moves)
        else:
            for place in range(count):
                block = self.active.part.model.blocks[place]
                size = size_of(&self.datafit.x[0], self.blocks.starts[block], self.blocks.starts[block + 1])
                self._tangent.factor[block] = term.factor[block]
                if 0.0 < term.factor[block] < INFINITY:
                    self._tangent.factor[block] *= (
                        term.penalty.terms(size, term.lam).slope if term.lam else 0.0
                    )
            self._tangent.set_lam(1.0)
            self._tangent.is_closed = term.is_closed
            self.active.part.minimise(self._tangent, accuracy, moves)
        self._note_support(term)
        if self.active.is_exact():
            if not self.active.part.model.store(self.datafit.x):
                return False
            self.datafit.forget()
            self.evaluate(term)
            return True

        for place in range(self.active.count):
            block = self.active.members[place]
            for i in range(self.blocks.starts[block], self.blocks.starts[block + 1]):
                self._change[i] = self.datafit.x[i]
        if not self.active.part.model.store(self._change):
            return False
        for place in range(self.active.count):
            block = self.active.members[place]
            for i in range(self.blocks.starts[block], self.blocks.starts[block + 1]):
                self._change[i] -= self.datafit.x[i]
        self.datafit.aim(self.active.part.model.blocks[:count], self._change)
        length = self._search_line(term, self._first_length(), 2 if may_jump else 60)
        if length:
            self._is_gradient_current = False
            self.active.note_step(length)
        elif may_jump:
            self._proposes_jumps = False
            return self._step(term, accuracy, moves)
        return length > 0.0

    cdef void _note_support(self, Term term) noexcept nogil:
        """Whether the part's model has moved to another support than that of the present point."""
        cdef Py_ssize_t place, block
        cdef double old, new
        if self.active.is_exact() and self.has_exact_prox(term):  # then nothing depends on it
            return
        for place in range(self.active.part.model.count):
            block = self.active.part.model.blocks[place]
            old = size_of(&self.datafit.x[0], self.blocks.starts[block], self.blocks.starts[block + 1])
            new = size_of(
                &self.active.part.model.x[0], self.active.part.model.starts[place],
                self.active.part.model.starts[place + 1],
            )
            self._keeps_support &= (old == 0.0) == (new == 0.0)

    cdef double _first_length(self) noexcept nogil:
        """The share of the step that z may take. An isotropic Hessian learns its curvature here."""
        cdef double stride = STRIDE * self.datafit.loss.radius
        cdef double farthest = 0.0, largest = 0.0, curved = 0.0, square = 0.0
        cdef Py_ssize_t task, i, block = self.active.part.model.blocks[0]
        for task in range(self.blocks.n_tasks):
            for i in range(self.datafit.z.shape[1]):
                if self.datafit.loss.weights[i] > 0.0:
                    farthest = max(farthest, fabs(self.datafit.image[task, i]))
                    largest = max(largest, fabs(self.datafit.z[task, i]))
                    curved += self.datafit.loss.weights[i] * self.datafit.image[task, i] ** 2
        if self.active.part.newton.gram is None:
            square = size_of(&self._change[0], self.blocks.starts[block], self.blocks.starts[block + 1]) ** 2
            curved = self.active.products.curvature * curved / square + self.blocks.added[block]
            curved = max(curved, self.active.part.model.curvature[0])
            (<Isotropic>self.active.part.model.hessian).curvature = curved
            self.active.part.model.curvature[0] = curved
        return min(1.0, (largest + stride) / farthest) if farthest > stride else 1.0

    cdef double _search_line(self, Term term, double length, int tries) except -1 nogil:
        """Go back along the change, whose image is known, until F is no higher. Returns the length or 0."""
        cdef Py_ssize_t k, i, block
        cdef double change, penalty
        cdef int attempt
        for attempt in range(tries + 1):
            for k in range(self.active.count):
                block = self.active.members[k]
                for i in range(self.blocks.starts[block], self.blocks.starts[block + 1]):
                    if attempt == 0:
                        self._origin[i] = self.datafit.x[i]
                    change = length * self._change[i] if attempt < tries else 0.0
                    self.datafit.x[i] = confined(
                        self._origin[i] + change, self.blocks.lower[i], self.blocks.upper[i]
                    )
            if attempt == tries:
                break
            self.datafit.try_step(length)
            term.total(self.active.members[:self.active.count], self.datafit.x, &penalty)
            if self.datafit.trial_value + penalty <= self.objective + ROUNDING * min(
                self.datafit.loss.magnitude + penalty, 1e3 * fabs(self.objective)
            ):
                self.datafit.accept()
                self.objective = self.datafit.value + penalty
                return length
            length *= 0.4
        return 0.0
