"""The door for a scan: some columns of A against the residuals of many points.

    for each few points
        gradient = columnsᵀ · residuals
        for each point, note how far each block would move, on the true loss where that can differ
        offer each group at zero to its fit's candidates, by how near it is to entering
        for a point whose support came too, rank the groups as its rivals

At an infinite λ a point opens its fit: only what has no penalty is examined, and λ_max is sought.
"""

from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int64_t, uint8_t

from bpiree_dist.core.augmentation cimport Augmentation
from bpiree_dist.core.blocks cimport Blocks, curvature_of, pull_of, size_of
from bpiree_dist.core.columns cimport Columns
from bpiree_dist.core.gradients cimport Gradients, Weighing, weighing_of
from bpiree_dist.core.jumps cimport Jumps, stand
from bpiree_dist.core.lam_max cimport Leader
from bpiree_dist.core.losses cimport Loss
from bpiree_dist.core.mask cimport Mask
from bpiree_dist.core.penalties cimport Penalty
from bpiree_dist.core.ranking cimport LAST_INDEX, key_of, offer
from bpiree_dist.core.restriction cimport Standing
from bpiree_dist.core.rivals cimport Rivals, View
from bpiree_dist.core.term cimport Term, Tolerance, optimality_of
from bpiree_dist.core.tuning cimport GAP_PER_TOL
from bpiree_dist.core.vectors cimport copy

import numpy as np

cdef packed struct Probe:
    double lam
    double curvature  # of the loss, by which a column's squared norm is multiplied to measure its moves
    Tolerance tolerance
    int64_t fit  # whose candidates it offers; a fit's probes follow one another
    double urgency  # how far ahead of runners-up its violators are ranked
    double stiffness  # of a fixed sum
    # What has been found.
    double move
    double excess
    int64_t violators
    double bound_lam, pull, step, true_lam  # at an opening, as in `Leader`

PROBE = np.dtype([
    ("lam", "f8"), ("curvature", "f8"), ("tolerance", [("move", "f8"), ("gap", "f8"), ("rounding", "f8")]),
    ("fit", "i8"), ("urgency", "f8"), ("stiffness", "f8"), ("move", "f8"), ("excess", "f8"),
    ("violators", "i8"), ("bound_lam", "f8"), ("pull", "f8"), ("step", "f8"), ("true_lam", "f8"),
])


def allowed_gap(double tol):
    """For the probes of a convex F."""
    return GAP_PER_TOL * tol


def optimality(const double[::1] moves, const double[::1] excess, double tol):
    """Of each probe, once all of A has been seen."""
    out = np.empty(moves.shape[0])
    cdef double[::1] each = out
    cdef Py_ssize_t i
    for i in range(moves.shape[0]):
        each[i] = optimality_of(moves[i], excess[i], tol)
    return out


def ranked(keys):
    """The groups in each row of keys, best first, and then −1 for none."""
    keys = np.sort(keys, axis=1)[:, ::-1]
    return np.where(keys > 0, LAST_INDEX - (keys & LAST_INDEX), -1)


cdef class Run:
    """The probes start:stop, which share their row weights.

    `loss` is bound to their responses where jumps must be sought, and is otherwise None.
    """

    cdef Py_ssize_t start, stop
    cdef const double[::1] weights
    cdef Loss loss

    def __init__(self, Py_ssize_t start, Py_ssize_t stop, weights, Loss loss):
        self.start = start
        self.stop = stop
        self.weights = weights
        self.loss = loss


cdef class Scan:
    """Gathers the findings in `probes` and `keys`, over any number of visits.

    Args:
        probes: of `PROBE`; and `runs` of them.
        gradients: of the probes' residuals.
        z: (probes, tasks, n), where jumps must be sought; or None.
        tilts: (probes, tasks), as in `Augmentation`.
        intercept: whether one follows each jump.
        keys: (fits, candidates), a heap for each fit.
        rivals: for some probes, a function that makes their `Rivals`. Those work in `room` bytes.
        by_prox: whether a block's prox shows all that it could do alone.
    """

    cdef Penalty penalty
    cdef Probe[::1] probes
    cdef list runs
    cdef Gradients gradients
    cdef Leader leader
    cdef dict rivals
    cdef double room
    cdef int64_t[:, ::1] keys
    cdef Py_ssize_t n_tasks
    cdef bint by_prox, intercept, seeks_jumps
    cdef const double[:, ::1] tilts
    cdef const double[:, :, ::1] z
    cdef double[:, ::1] floors
    cdef double[::1] floor_totals
    cdef uint8_t[::1] _standing_room
    cdef Standing* standings

    # Of the present visit.
    cdef Columns columns
    cdef Blocks blocks
    cdef Augmentation augmentation
    cdef Mask mask
    cdef Term term
    cdef Jumps jumps
    cdef Py_ssize_t first_group
    cdef double[:, :, ::1] sums
    cdef double[::1] x, gradient, scores, priority

    def __init__(
        self, Penalty penalty, probes, list runs, Gradients gradients, z, keys, *,
        tilts, dict rivals, double room, bint intercept, bint by_prox,
    ):
        self.penalty = penalty
        self.probes = probes
        self.runs = runs
        self.gradients = gradients
        self.leader = Leader()
        self.n_tasks = gradients.n_tasks
        self.keys = keys
        self.tilts = tilts
        self.rivals = rivals
        self.room = room
        self.intercept = intercept
        self.by_prox = by_prox
        self.seeks_jumps = z is not None
        if self.seeks_jumps:
            self.z = z
            self._stand()

    cdef _stand(self):
        cdef Py_ssize_t probe, line
        cdef double[:, ::1] room = np.empty((self.n_tasks, self.z.shape[2]))
        cdef Run run
        self.floors = np.empty((self.z.shape[0] * self.n_tasks, self.z.shape[2]))
        self.floor_totals = np.empty(self.floors.shape[0])
        self._standing_room = np.empty(len(self.probes) * sizeof(Standing), np.uint8)
        self.standings = <Standing*>&self._standing_room[0]
        for run in self.runs:
            with nogil:
                for probe in range(run.start, run.stop):
                    line = probe * self.n_tasks
                    run.loss.problem = probe - run.start
                    stand(
                        run.loss, self.z[probe], room, self.floors[line:line + self.n_tasks],
                        self.floor_totals[line:line + self.n_tasks], &self.standings[probe],
                    )

    def visit(self, list views, Py_ssize_t first_group, entries, products, Py_ssize_t at_once):
        """Examine some groups, numbered from `first_group`, for so many probes `at_once`.

        Args:
            views: the `Columns`, `Blocks`, `Augmentation` and `Mask` under each run's weights. The last two
                may be None. A mask's fits are those of `keys`.
            entries: where each probe's entries among these columns start, their positions, and their values
                in the units of A.
            products: None, or for a single residual its product with the columns as A has them.
        """
        cdef Py_ssize_t start, stop, first = 0
        self.columns, self.blocks = views[0][:2]
        self.first_group = first_group
        at_once = min(at_once, self.probes.shape[0])
        self.gradients.begin(self.columns, np.sum((<Run>self.runs[0]).weights), entries, at_once)
        self.x = self.gradients.x
        self.gradient = self.gradients.gradient
        self.scores = np.empty(self.blocks.count)
        self.priority = np.zeros(self.blocks.n_groups)
        for start in range(0, self.probes.shape[0], at_once):
            stop = min(start + at_once, self.probes.shape[0])
            self.gradients.correlate(start, stop, products)
            while (<Run>self.runs[first]).stop <= start:
                first += 1
            if self.gradients.is_rough:
                self._for_runs(views, first, start, stop, True)
                self.gradients.recheck()
            self._for_runs(views, first, start, stop, False)
        # The design may be a mapping that is about to close.
        self.columns = self.blocks = self.term = self.jumps = None
        self.gradients.end()

    cdef _for_runs(self, list views, Py_ssize_t first, Py_ssize_t start, Py_ssize_t stop, bint screening):
        """Screen or examine the probes start:stop, which begin in the run `first`."""
        cdef Py_ssize_t index, low, high, probe
        cdef Run run
        for index in range(first, len(self.runs)):
            run = self.runs[index]
            if run.start >= stop:
                break
            if self.term is None or self.term.blocks is not views[index][1]:
                self.columns, self.blocks, self.augmentation, self.mask = views[index]
                self.term = Term(self.blocks, self.penalty)
            low = max(start, run.start)
            high = min(stop, run.stop)
            if self.seeks_jumps:
                if self.jumps is None or self.jumps.loss is not run.loss:
                    self.jumps = Jumps(self.columns, self.blocks, run.loss, self.intercept)
                self.sums = np.empty((3, (high - low) * self.n_tasks, self.columns.size))
            with nogil:
                if screening:
                    self._screen(run, low, high)
                else:
                    self._examine_each(run, low, high)
            for probe in range(low, high if self.rivals and not screening else low):
                if probe in self.rivals:
                    self._rank_rivals(probe, self.rivals[probe]())

    cdef _rank_rivals(self, Py_ssize_t probe, Rivals rivals):
        cdef double curvature = self.probes[probe].curvature
        cdef View view = View(&self.x[0], &self.gradient[0], curvature, self.first_group, self.room)
        with nogil:
            self._take(probe)
            rivals.rank(self.columns, self.blocks, view)

    cdef void _take(self, Py_ssize_t probe) noexcept nogil:
        """Make its x, gradient, λ and mask the present ones."""
        cdef double stiffness = self.probes[probe].stiffness
        cdef bint has_changed = self.mask is not None and self.mask.apply(self.probes[probe].fit)
        self.gradients.take(probe, self.columns, self.blocks)
        if self.augmentation is not None:
            if stiffness != self.augmentation.stiffness:
                self.augmentation.set_stiffness(stiffness)
                has_changed = True
            copy(&self.augmentation.tilts[0], &self.tilts[probe, 0], self.n_tasks)
            self.augmentation.add_gradient(self.x, self.columns.everything, self.gradient)
        if self.probes[probe].lam < INFINITY or self.blocks.has_free:
            self.term.go_to(self.probes[probe].lam)
        if has_changed:
            self.term.set_lam(self.term.lam)  # so that the thresholds are found again

    cdef void _screen(self, Run run, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        cdef Weighing weighing = weighing_of(run.weights)
        cdef Py_ssize_t probe
        for probe in range(start, stop):
            self._take(probe)
            self.term.score(self.gradient, self.probes[probe].curvature, self.scores)
            self.gradients.screen(probe, self.columns, self.term, self.scores, weighing)

    cdef int _examine_each(self, Run run, Py_ssize_t start, Py_ssize_t stop) except -1 nogil:
        cdef Py_ssize_t probe
        if self.seeks_jumps:
            self.columns.power_sums(
                self.columns.everything, self.floors[start * self.n_tasks:stop * self.n_tasks], self.sums
            )
        for probe in range(start, stop):
            self.columns.runner.poll()
            self._take(probe)
            if self.seeks_jumps:
                run.loss.problem = probe - run.start
                self.jumps.at = self.standings[probe]
                self.jumps.look_at(self.x, self.gradient, self.sums, (probe - start) * self.n_tasks)
                self.jumps.takes_first = self.probes[probe].lam < INFINITY
            self._examine(probe)
            if self.probes[probe].lam == INFINITY:
                self._open(probe)
            if probe + 1 == self.probes.shape[0] or self.probes[probe + 1].fit != self.probes[probe].fit:
                self._offer(self.probes[probe].fit)
        return 0

    cdef int _examine(self, Py_ssize_t index) except -1 nogil:
        """Note the largest move. Raise each group's priority to its score; a violator's times the urgency."""
        cdef Probe* probe = &self.probes[index]
        cdef Tolerance tolerance = probe.tolerance
        cdef Py_ssize_t block, group = 0
        cdef double curvature, move, allowed, score
        cdef bint is_zero, by_prox
        cdef bint is_bounded = self.seeks_jumps and self.jumps.loss.bound > 0.0
        if probe.lam == INFINITY and not self.blocks.has_free:
            return 0
        self.term.score(self.gradient, probe.curvature, self.scores)
        if not self.penalty.is_exact:
            self.term.tilt(self.blocks.everything, self.x, self.gradient)
        for block in range(self.blocks.count):
            is_zero = size_of(&self.x[0], self.blocks.starts[block], self.blocks.starts[block + 1]) == 0.0
            score = self.scores[block] if is_zero else 0.0
            curvature = curvature_of(self.blocks, block, probe.curvature)
            move = 0.0
            if not (is_zero and score <= 1.0):
                by_prox = self.by_prox or (is_zero and is_bounded)  # what pays under a bound pays on F too
                move = self.term.move_of(block, &self.x[0], &self.gradient[0], curvature, by_prox)
            if self.seeks_jumps and self.term.lam > 0.0 and self.jumps.may_jump(self.term, block):
                # A block that is not at rest anyway needs no search.
                if move <= tolerance.move and self.jumps.find(self.term, block):
                    move = max(move, self.jumps.move())
                    score = max(score, 2.0) if is_zero else 0.0
            if move > 0.0:
                allowed = self.term.allowed_move(block, curvature, &tolerance)
                probe.move = max(probe.move, move)
                probe.excess = max(probe.excess, move / allowed)
                if is_zero and move > allowed:
                    probe.violators += 1
                    score *= probe.urgency
            if self.blocks.factor[block] > 0.0:  # the others are in every working set
                self.priority[group] = max(self.priority[group], min(score, 1e200))
            group = 0 if group + 1 == self.blocks.n_groups else group + 1
        return 0

    cdef int _open(self, Py_ssize_t index) except -1 nogil:
        """Raise the probe's λ_max, and rank the groups. A nonconvex threshold grows slowly with the norm."""
        cdef Probe* probe = &self.probes[index]
        cdef Py_ssize_t block, group
        cdef double pull, height
        self.leader.bound_lam = probe.bound_lam
        self.leader.true_lam = probe.true_lam
        if self.seeks_jumps:
            self.leader.raise_on_loss(self.term, self.jumps, self.scores)
        else:
            self.leader.raise_by_bound(self.term, self.gradient, probe.curvature, self.scores)
        if self.leader.bound_lam > probe.bound_lam:
            probe.bound_lam = self.leader.bound_lam
            probe.pull = self.leader.pull
            probe.step = self.leader.step
        probe.true_lam = self.leader.true_lam
        for block in range(self.blocks.count if self.keys.shape[1] else 0):
            group = block % self.blocks.n_groups
            height = self.blocks.factor[block]
            if not self.penalty.is_convex:
                height = sqrt(height * sqrt(height * self.blocks.norm[block]))
            if height > 0.0:
                pull = pull_of(self.blocks, block, &self.gradient[self.blocks.starts[block]])
                self.priority[group] = max(self.priority[group], pull / height)
        return 0

    cdef void _offer(self, Py_ssize_t fit) noexcept nogil:
        cdef Py_ssize_t group
        cdef int64_t key
        for group in range(self.blocks.n_groups if self.keys.shape[1] else 0):
            key = key_of(self.priority[group], self.first_group + group)
            offer(&self.keys[fit, 0], self.keys.shape[1], key)
            self.priority[group] = 0.0
