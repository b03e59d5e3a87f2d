"""The door for a working set: follow λ down on its columns, for one fit or for a stack of them.

    for each stage, as λ falls
        solve at that λ, from the last stage's point
        once a target has been crossed, home in on it and stop
        stop once the working set can no longer stand for A

Which problems are solved on the way decides the minimum.
"""

from libc.math cimport INFINITY
from libc.stdint cimport int64_t

from bpiree_dist.core.blocks cimport Blocks
from bpiree_dist.core.datafit cimport Datafit, is_used
from bpiree_dist.core.homing cimport Homing
from bpiree_dist.core.lam_max cimport Leader
from bpiree_dist.core.mask cimport Mask
from bpiree_dist.core.prox_newton cimport EVERYWHERE, ProxNewton, Unrest
from bpiree_dist.core.search cimport PLAIN
from bpiree_dist.core.settling cimport Settling
from bpiree_dist.core.stage cimport StageSolver
from bpiree_dist.core.term cimport Term, Tolerance, optimality_of
from bpiree_dist.core.tuning cimport BLURRED, EXHAUSTED, GAP_PER_TOL, SCOUTING_STRIDE
from bpiree_dist.core.vectors cimport copy

import numpy as np

cdef packed struct Stage:
    double lam
    int64_t wanted  # a λ at which the fit must come to rest, not one on the way to it
    int64_t effort  # where there is a target, that of the homing
    int64_t is_near  # the fit was on its target here, in an earlier working set

cdef packed struct Point:
    int64_t fit  # its place in the stack
    double lam
    int64_t wanted
    int64_t on_target
    double miss
    int64_t is_capped  # more blocks would enter, but for the cap
    double loss  # without any ridge term
    double objective
    double optimality  # on the working set
    double rounding  # as in `Tolerance`
    int64_t size  # how many columns it uses
    double stiffness  # of a fixed sum
    double leader[4]  # where λ is infinite: `bound_lam`, `pull` and `step` as in `Leader`, and λ_max

POINT = np.dtype(
    [("fit", "i8"), ("lam", "f8"), ("wanted", "i8")]
    + [("on_target", "i8"), ("miss", "f8"), ("is_capped", "i8")]
    + [(name, "f8") for name in ("loss", "objective", "optimality", "rounding")]
    + [("size", "i8"), ("stiffness", "f8"), ("leader", "f8", 4)]
)
STAGE = np.dtype([("lam", "f8"), ("wanted", "i8"), ("effort", "i8"), ("is_near", "i8")])


cdef class Continuation:
    """Args:
        stages: of `STAGE`. At an infinite λ only what has no penalty is fitted, and λ_max is found.
        largest_support: a working set that has given more columns no longer stands for A. Below 0, the start
            is only measured.
        weakest: the blocks that were the last candidates.
        homing: a `Homing`, or None.
        mask: a `Mask`, or None.
    """

    cdef StageSolver stage
    cdef ProxNewton solver
    cdef Datafit datafit
    cdef Blocks blocks
    cdef Term term
    cdef Settling settling
    cdef Homing homing
    cdef Mask mask
    cdef Leader leader
    cdef const Stage[::1] stages
    cdef const int64_t[::1] weakest
    cdef Py_ssize_t largest_support
    cdef Py_ssize_t fit

    cdef Point[::1] points
    cdef double[:, ::1] tilts
    cdef int64_t[::1] positions
    cdef double[:, ::1] values
    cdef Py_ssize_t n_points, n_entries

    def __init__(
        self, StageSolver stage, stages, *, Py_ssize_t largest_support, weakest, Homing homing, Mask mask
    ):
        self.stage = stage
        self.solver = stage.solver
        self.datafit = stage.solver.datafit
        self.blocks = stage.solver.blocks
        self.term = stage.term
        self.settling = stage.settling
        self.stages = stages
        self.largest_support = largest_support
        self.weakest = weakest
        self.homing = homing
        self.mask = mask
        self.leader = Leader()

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
                self.stage.lam_share = lam_shares[fit]
                self.term.is_closed = False
                self.datafit.begin(fit)
                if self.mask is not None:
                    self.mask.apply(fit)
                if self.mask is not None or self.stage.multipliers is not None:
                    self.term.set_lam(self.term.lam)  # the thresholds are those of the last fit
                self.solver.active.clear()
                if self.stage.search is not None:
                    self.stage.search.begin()
                if self.homing is not None:
                    self.homing.begin(fit, least_losses[fit])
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
        if self.homing is not None:
            return self._follow_to_target()
        for index in range(last + 1):
            stage = self.stages[index]
            is_at_rest = self.stage.reach(stage.lam, stage.wanted, stage.effort)
            ends = index == last or self.stage.support_size() > self.largest_support
            ends = ends or stage.wanted != 0 and (not is_at_rest or self.datafit.value < least_loss)
            if stage.wanted or ends:
                self._record(stage.lam, stage.wanted)
            if ends:
                break
            if stage.wanted and self._is_exhausted():
                return self._scout(index + 1)
        return 0

    cdef int _follow_to_target(self) except -1 nogil:
        """λ is a share of the fit's λ_max. Every stage takes its jumps, since those blocks count too."""
        cdef Py_ssize_t index, last = self.stages.shape[0] - 1
        cdef bint is_at_rest, ends
        cdef Stage stage
        for index in range(last + 1):
            stage = self.stages[index]
            if stage.is_near:
                return self._home_in(stage)
            is_at_rest = self.stage.reach(stage.lam, stage.wanted or self.settling is not None, PLAIN)
            if self.homing.is_due(stage.lam):
                return self._home_in(stage)
            ends = index == last or (stage.lam < 1.0 and self.stage.support_size() > self.largest_support)
            ends = ends or (stage.wanted != 0 and not is_at_rest)
            if stage.wanted or ends:
                self._record(stage.lam, stage.wanted)
            if ends:
                break
        return 0

    cdef int _home_in(self, Stage stage) except -1 nogil:
        cdef bint is_on_target = self.homing.home_in(stage.lam, stage.effort, stage.is_near)
        self._record(self.homing.lam, is_on_target)
        self.points[self.n_points - 1].on_target = is_on_target
        self.points[self.n_points - 1].miss = self.homing.target.miss(self.term)
        return 0

    cdef int _measure_start(self) except -1 nogil:
        cdef Py_ssize_t index
        for index in range(self.stages.shape[0]):
            self.stage.go_to(self.stages[index].lam)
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

    cdef int _scout(self, Py_ssize_t first) except -1 nogil:
        """No later point would pass its scan, so a few rough ones will do to show what is missing."""
        cdef Py_ssize_t index, last = self.stages.shape[0] - 1
        for index in range(first, last + 1):
            if (last - index) % SCOUTING_STRIDE == 0:
                self.stage.reach(self.stages[index].lam, False, PLAIN)
                self._record(self.stages[index].lam, False)
                if self.stage.support_size() > self.largest_support:
                    break
        return 0

    cdef bint _is_exhausted(self) noexcept nogil:
        cdef Py_ssize_t k, used = 0
        for k in range(self.weakest.shape[0]):
            used += is_used(self.datafit, self.blocks.group_starts[self.weakest[k]])
        return used >= EXHAUSTED

    cdef int _record(self, double lam, bint wanted) except -1 nogil:
        cdef Py_ssize_t column, task, size = self.stage.support_size()
        cdef double gap = GAP_PER_TOL * self.stage.tol if self.stage.is_convex else INFINITY
        cdef Point* point = &self.points[self.n_points]
        cdef Unrest unrest
        self.solver.evaluate(self.term)
        self.solver.measure(
            self.term, Tolerance(self.stage.tol * self.solver.scale, gap, 1.0),
            self.datafit.loss.curvature(self.datafit.diagonal), EVERYWHERE, False, &unrest,
        )
        if wanted and self.settling is not None and self.term.lam and unrest.excess <= 1.0:
            unrest.move = max(unrest.move, self.settling.largest_move)
        if self.stage.multipliers is not None:
            unrest.move = max(unrest.move, self.datafit.augmentation.miss())
            point.stiffness = self.datafit.augmentation.stiffness
            copy(&self.tilts[self.n_points, 0], &self.datafit.augmentation.tilts[0], self.blocks.n_tasks)
        if unrest.is_blurred and lam * self.stage.lam_share == 0.0 and self._hides_gradients(unrest.rounding):
            unrest.excess = max(unrest.excess, 2.0)
        point.fit = self.fit
        point.lam = lam
        point.wanted = wanted
        point.is_capped = self.term.is_closed
        point.loss = self.datafit.loss_alone()
        point.objective = self.solver.objective
        point.optimality = optimality_of(unrest.move / self.solver.scale, unrest.excess, self.stage.tol)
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
