"""The door for a working set: follow λ down on its columns, for one fit or for a stack of them.

    for each stage, as λ falls
        descend from the last stage's point; under a fixed sum, move its multipliers until it holds
        where that λ is wanted and F is not convex
            search for a lower minimum
            take the jumps that only the true loss shows
        stop once the working set can no longer stand for A

Which problems are solved on the way decides the minimum.
"""

from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int64_t

from bpiree_dist.core.augmentation cimport Augmentation
from bpiree_dist.core.blocks cimport Blocks, curvature_of, size_of
from bpiree_dist.core.datafit cimport Datafit
from bpiree_dist.core.lam_max cimport Leader
from bpiree_dist.core.mask cimport Mask
from bpiree_dist.core.penalties cimport Penalty
from bpiree_dist.core.prox_newton cimport EVERYWHERE, ProxNewton, Unrest
from bpiree_dist.core.search cimport Search
from bpiree_dist.core.settling cimport Settling
from bpiree_dist.core.term cimport Term, Tolerance, optimality_of
from bpiree_dist.core.tuning cimport (
    ACCURACY, BLURRED, EXHAUSTED, GAP_PER_TOL, MOST_MULTIPLIER_MOVES, ROUGHLY, SCOUTING_STRIDE, STIFFENING,
    STIFFNESS,
)
from bpiree_dist.core.vectors cimport clear, copy

import numpy as np

cdef packed struct Stage:
    double lam
    int64_t wanted  # a λ at which the fit must come to rest, not one on the way to it
    int64_t effort

cdef packed struct Point:
    int64_t fit  # its place in the stack
    double lam
    int64_t wanted
    double loss
    double objective
    double optimality  # on the working set
    double rounding  # as in `Tolerance`
    int64_t size  # how many columns it uses
    double stiffness  # of a fixed sum
    double leader[4]  # where λ is infinite: `bound_lam`, `pull` and `step` as in `Leader`, and λ_max

POINT = np.dtype(
    [("fit", "i8"), ("lam", "f8"), ("wanted", "i8")]
    + [(name, "f8") for name in ("loss", "objective", "optimality", "rounding")]
    + [("size", "i8"), ("stiffness", "f8"), ("leader", "f8", 4)]
)
STAGE = np.dtype([("lam", "f8"), ("wanted", "i8"), ("effort", "i8")])


cdef inline bint is_used(Datafit datafit, Py_ssize_t column) noexcept nogil:
    cdef const double* x = &datafit.x[column * datafit.blocks.column_step]
    cdef Py_ssize_t task
    cdef bint is_nonzero = x[0] != 0.0
    for task in range(1, datafit.blocks.n_tasks):
        is_nonzero |= x[task * datafit.blocks.task_step] != 0.0
    return is_nonzero


cdef class Continuation:
    """Args:
        stages: of `STAGE`. At an infinite λ only what has no penalty is fitted, and λ_max is found.
        tol: the largest optimality at rest. Stages are solved to a share `accuracy` of that.
        largest_support: a working set that has given more columns no longer stands for A. Below 0, the start
            is only measured.
        weakest: the blocks that were the last candidates.
        search: a `Search`, or None; it leaves supports of more than `largest_searched` columns alone.
        settling: a `Settling`, or None.
        mask: a `Mask`, or None.
    """

    cdef ProxNewton solver
    cdef Datafit datafit
    cdef Blocks blocks
    cdef Term term
    cdef Search search
    cdef Settling settling
    cdef Mask mask
    cdef Augmentation fixed_sum  # None unless there is one
    cdef Leader leader
    cdef const Stage[::1] stages
    cdef const int64_t[::1] weakest
    cdef double tol, accuracy, typical_norm, typical_factor
    cdef Py_ssize_t largest_support, largest_searched
    cdef bint is_convex

    cdef Py_ssize_t fit
    cdef double lam_share

    cdef Point[::1] points
    cdef double[:, ::1] tilts
    cdef int64_t[::1] positions
    cdef double[:, ::1] values
    cdef Py_ssize_t n_points, n_entries

    def __init__(
        self, ProxNewton solver, Penalty penalty, stages, *, double tol, double accuracy,
        Py_ssize_t largest_support, weakest, Search search, Py_ssize_t largest_searched, Settling settling,
        Mask mask,
    ):
        self.solver = solver
        self.datafit = solver.datafit
        self.blocks = solver.blocks
        self.term = Term(self.blocks, penalty)
        self.stages = stages
        self.tol = tol
        self.accuracy = accuracy
        self.largest_support = largest_support
        self.weakest = weakest
        self.search = search
        self.largest_searched = largest_searched
        self.settling = settling
        self.is_convex = penalty.is_convex and self.datafit.loss.is_convex
        self.mask = mask
        self.leader = Leader()
        if self.datafit.augmentation is not None and self.datafit.augmentation.has_sum:
            self.fixed_sum = self.datafit.augmentation
        self._find_typical_block()

    cdef void _find_typical_block(self) noexcept nogil:
        cdef Py_ssize_t block, penalised = 0
        for block in range(self.blocks.count):
            if self.blocks.factor[block] * self.blocks.norm[block] > 0.0:
                self.typical_norm += self.blocks.norm[block]
                self.typical_factor += self.blocks.factor[block]
                penalised += 1
        self.typical_norm = self.typical_norm / penalised if penalised else 1.0
        self.typical_factor = self.typical_factor / penalised if penalised else 1.0

    def run(
        self, const int64_t[::1] sizes, const int64_t[::1] positions, const double[:, ::1] values,
        const double[::1] scales, const double[::1] least_losses, const double[::1] lam_shares,
    ):
        """Take each fit from its start, which is so many of these columns with their (columns, tasks) values.

        Moves are measured against its scale, and below its least loss it is saturated. Its λ is its share of
        each stage's. Returns the points that were wanted and reached, and each fit's last; their columns and
        values; and their `Augmentation.tilts`.
        """
        cdef Py_ssize_t fit, entry, task, i, first = 0
        if not np.all(np.less(positions, self.blocks.n_columns) & np.greater_equal(positions, 0)):
            raise IndexError("a start has a column outside the working set")
        self.points = points = np.zeros(len(sizes) * len(self.stages), POINT)
        self.tilts = tilts = np.zeros((len(points), self.blocks.n_tasks))
        self.positions = np.empty(0, np.int64)
        self.values = np.empty((0, self.blocks.n_tasks))
        with nogil:
            for fit in range(sizes.shape[0]):
                self.fit = fit
                self.lam_share = lam_shares[fit]
                self.datafit.begin(fit)
                if self.mask is not None:
                    self.mask.apply(fit)
                if self.mask is not None or self.fixed_sum is not None:
                    self.term.set_lam(self.term.lam)  # the thresholds are those of the last fit
                self.solver.active.clear()
                if self.search is not None:
                    self.search.begin()
                for entry in range(first, first + sizes[fit]):
                    for task in range(self.blocks.n_tasks):
                        i = positions[entry] * self.blocks.column_step + task * self.blocks.task_step
                        self.datafit.x[i] = values[entry, task]
                first += sizes[fit]
                self.solver.scale = scales[fit]
                self._follow(least_losses[fit])
        used = slice(self.n_entries)
        entries = np.asarray(self.positions)[used], np.asarray(self.values)[used]
        return points[:self.n_points], *entries, tilts[:self.n_points]

    cdef int _follow(self, double least_loss) except -1 nogil:
        cdef Py_ssize_t index, last = self.stages.shape[0] - 1
        cdef bint is_at_rest, ends
        cdef Stage stage
        if self.largest_support < 0:
            return self._measure_start()
        if not self.datafit.loss.is_quadratic:
            self._draw_in()
        for index in range(last + 1):
            stage = self.stages[index]
            is_at_rest = self._reach(stage)
            ends = index == last or self._support() > self.largest_support
            ends = ends or stage.wanted != 0 and (not is_at_rest or self.datafit.value < least_loss)
            if stage.wanted or ends:
                self._record(stage.lam, stage.wanted)
            if ends:
                break
            if stage.wanted and self._is_exhausted():
                return self._scout(index + 1)
        return 0

    cdef void _go_to(self, double lam) noexcept nogil:
        self.term.go_to(lam * self.lam_share if lam < INFINITY else lam)

    cdef int _measure_start(self) except -1 nogil:
        cdef Py_ssize_t index
        for index in range(self.stages.shape[0]):
            self._go_to(self.stages[index].lam)
            self.solver.evaluate(self.term)
            self.datafit.sharpen(0.0)
            if self.settling is not None and self.term.lam:
                self.settling.list_jumps(self.term)
            self._record(self.stages[index].lam, self.stages[index].wanted)
        return 0

    cdef int _draw_in(self) except -1 nogil:
        """Far from its minimum a loss may overflow or be flat. So halve a start while the loss falls."""
        cdef double before
        cdef Py_ssize_t i
        self.datafit.evaluate()
        for _ in range(2000):
            before = self.datafit.value
            for i in range(self.blocks.size):
                self.datafit.x[i] *= 0.5
            self.datafit.forget()
            self.datafit.evaluate()
            if before < INFINITY and not self.datafit.value < before - 0.5 * self.solver.scale**2:
                break
        for i in range(self.blocks.size):
            self.datafit.x[i] *= 2.0
        self.datafit.forget()
        return 0

    cdef int _reach(self, Stage stage) except -1 nogil:
        """Returns whether the point is at rest."""
        cdef double move = max(self.accuracy * self.tol, 1e-15) * self.solver.scale
        cdef double gap = ACCURACY * GAP_PER_TOL * self.tol if self.is_convex else INFINITY
        cdef Tolerance tolerance = Tolerance(move, gap, 0.25)
        cdef Tolerance rough
        cdef bint is_at_rest, searches
        cdef double before_jumps
        self._go_to(stage.lam)
        searches = stage.effort and self.search is not None and self.term.lam
        if searches or not stage.wanted:
            self.solver.evaluate(self.term)
            rough = Tolerance(move + ROUGHLY * self._typical_move(), INFINITY, 0.0)
            searches &= self._descend(rough)
        for _ in range(2):  # a jump leads to a point from which no search has set out
            if searches and self._support() <= self.largest_searched:
                self.search.seek(self.term, rough, <int>stage.effort)
            if not stage.wanted:
                return False
            is_at_rest = self._descend_fully(tolerance)
            if self.settling is None or not self.term.lam:
                break
            before_jumps = self.solver.objective
            is_at_rest &= self.settling.settle(self.term, tolerance)
            if not (searches and is_at_rest and self.solver.objective < before_jumps):
                break
        return is_at_rest

    cdef int _descend_fully(self, Tolerance tolerance) except -1 nogil:
        """Remake from the rows a gradient that has lost digits. Returns whether the point is at rest."""
        cdef bint is_at_rest = self._descend(tolerance)
        for _ in range(3):
            if not self.datafit.sharpen(tolerance.move):
                break
            is_at_rest = self._descend(tolerance)
        if self.fixed_sum is not None and is_at_rest and self._drop_traces(10 * tolerance.move):
            return self._descend(tolerance)
        return is_at_rest

    cdef bint _drop_traces(self, double least_move) noexcept nogil:
        """A block that the multipliers drive out only tends to zero. Returns whether there was any."""
        cdef Py_ssize_t k, block, start, stop
        cdef double curvature
        cdef double* x = &self.datafit.x[0]
        cdef bint has_dropped = False
        for k in range(self.datafit.n_support):
            block = self.datafit.support[k]
            start = self.blocks.starts[block]
            stop = self.blocks.starts[block + 1]
            curvature = curvature_of(self.blocks, block, 1.0)
            if size_of(x, start, stop) ** 2 * curvature < STIFFNESS * least_move**2:
                clear(x + start, stop - start)
                has_dropped = True
        if has_dropped:
            self._move_multipliers()
        return has_dropped

    cdef void _move_multipliers(self) noexcept nogil:
        copy(&self.fixed_sum.multipliers[0], &self.fixed_sum.tilts[0], self.blocks.n_tasks)
        self.datafit.forget()

    cdef int _descend(self, Tolerance tolerance) except -1 nogil:
        """Under a fixed sum, by the method of multipliers. Returns whether the point is at rest."""
        cdef bint is_at_rest = self.solver.descend(self.term, tolerance)
        cdef double miss, last_miss = INFINITY
        if self.fixed_sum is None:
            return is_at_rest
        for _ in range(MOST_MULTIPLIER_MOVES):
            self.fixed_sum.value(self.datafit.x, self.datafit.columns.everything)
            miss = self.fixed_sum.miss()
            if miss <= 5 * tolerance.move:  # a multiplier's move would be too small for a descent to see
                return is_at_rest
            self._move_multipliers()
            if miss > 0.1 * last_miss:
                self.fixed_sum.set_stiffness(STIFFENING * self.fixed_sum.stiffness)
                self.solver.active.clear()
                self.term.set_lam(self.term.lam)
            last_miss = self.fixed_sum.miss()
            is_at_rest = self.solver.descend(self.term, tolerance)
        return False

    cdef double _typical_move(self) noexcept nogil:
        """That of a typical block as it enters."""
        cdef double curvature = self.typical_norm * self.solver.active.products.curvature
        cdef double threshold = self.term.slope_at_zero
        if self.term.lam and not self.term.penalty.is_convex:
            threshold = self.term.penalty.threshold(curvature / self.typical_factor, self.term.lam)
        if self.fixed_sum is not None:
            curvature *= STIFFNESS
        return self.typical_factor * threshold / sqrt(curvature)

    cdef int _scout(self, Py_ssize_t first) except -1 nogil:
        """No later point would pass its scan, so a few rough ones will do to show what is missing."""
        cdef Py_ssize_t index, last = self.stages.shape[0] - 1
        for index in range(first, last + 1):
            if (last - index) % SCOUTING_STRIDE == 0:
                self._reach(Stage(self.stages[index].lam, False, 0))
                self._record(self.stages[index].lam, False)
                if self._support() > self.largest_support:
                    break
        return 0

    cdef Py_ssize_t _support(self) noexcept nogil:
        """How many columns are in use."""
        cdef Py_ssize_t column, count = 0
        for column in range(self.blocks.n_columns):
            count += is_used(self.datafit, column)
        return count

    cdef bint _is_exhausted(self) noexcept nogil:
        cdef Py_ssize_t k, used = 0
        for k in range(self.weakest.shape[0]):
            used += is_used(self.datafit, self.blocks.group_starts[self.weakest[k]])
        return used >= EXHAUSTED

    cdef int _record(self, double lam, bint wanted) except -1 nogil:
        cdef Py_ssize_t column, task, size = self._support()
        cdef double gap = GAP_PER_TOL * self.tol if self.is_convex else INFINITY
        cdef Point* point = &self.points[self.n_points]
        cdef Unrest unrest
        self.solver.evaluate(self.term)
        self.solver.measure(
            self.term, Tolerance(self.tol * self.solver.scale, gap, 1.0),
            self.datafit.loss.curvature(self.datafit.diagonal), EVERYWHERE, False, &unrest,
        )
        if wanted and self.settling is not None and self.term.lam and unrest.excess <= 1.0:
            unrest.move = max(unrest.move, self.settling.largest_move)
        if self.fixed_sum is not None:
            unrest.move = max(unrest.move, self.fixed_sum.miss())
            point.stiffness = self.fixed_sum.stiffness
            copy(&self.tilts[self.n_points, 0], &self.fixed_sum.tilts[0], self.blocks.n_tasks)
        if unrest.is_blurred and lam * self.lam_share == 0.0 and self._hides_gradients(unrest.rounding):
            unrest.excess = max(unrest.excess, 2.0)
        point.fit = self.fit
        point.lam = lam
        point.wanted = wanted
        point.loss = self.datafit.value
        point.objective = self.solver.objective
        point.optimality = optimality_of(unrest.move / self.solver.scale, unrest.excess, self.tol)
        point.rounding = unrest.rounding
        point.size = size
        if lam == INFINITY:
            self._find_leader(point)
        self.n_points += 1
        if self.n_entries + size > self.positions.shape[0]:
            self._make_room(2 * (self.n_entries + size))
        for column in range(self.blocks.n_columns):
            if is_used(self.datafit, column):
                self.positions[self.n_entries] = column
                for task in range(self.blocks.n_tasks):
                    self.values[self.n_entries, task] = self.datafit.x[
                        column * self.blocks.column_step + task * self.blocks.task_step
                    ]
                self.n_entries += 1
        return 0

    cdef int _hides_gradients(self, double rounding) except -1 with gil:
        """With no penalty to prove a gap: whether the fit is not exact, and its columns share a heavy row."""
        cdef double slack = self.solver.objective - self.datafit.loss.floors[self.datafit.loss.problem]
        cdef const int64_t[::1] sample = self.blocks.everything[:16]
        if slack <= (100 * rounding) ** 2:
            return False
        return self.datafit.independence(sample, self.solver.active.largest) < BLURRED

    cdef int _find_leader(self, Point* point) except -1 nogil:
        """On the working set. The gradient has just been taken."""
        cdef double curvature = self.datafit.loss.curvature(self.datafit.diagonal)
        self.leader.clear()
        if self.settling is None:
            self.leader.raise_by_bound(self.term, self.datafit.gradient, curvature, self.solver.scores)
        else:
            self.settling.look()
            self.leader.raise_on_loss(self.term, self.settling.jumps, self.solver.scores)
        point.leader[0] = self.leader.bound_lam
        point.leader[1] = self.leader.pull
        point.leader[2] = self.leader.step
        point.leader[3] = max(self.leader.bound_lam, self.leader.true_lam)
        return 0

    cdef int _make_room(self, Py_ssize_t entries) except -1 with gil:
        positions = np.empty(entries, np.int64)
        values = np.empty((entries, self.blocks.n_tasks))
        positions[:self.n_entries] = self.positions[:self.n_entries]
        values[:self.n_entries] = np.asarray(self.values)[:self.n_entries]
        self.positions = positions
        self.values = values
        return 0
