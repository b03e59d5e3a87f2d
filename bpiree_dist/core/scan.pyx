"""The door for a scan: some columns of A against the residuals of many points.

    for each few points
        gradient = columnsᵀ · residuals
        for each point, note how far each block would move, on the true loss where that can differ
        offer each group at zero to its fit's candidates, by how near it is to entering

At λ = 0 a point opens its fit: only what has no penalty is examined, and λ_max is sought.
"""

from libc.math cimport sqrt
from libc.stdint cimport int64_t, uint8_t

from bpiree_dist.core.blocks cimport Blocks, pull_of, size_of
from bpiree_dist.core.columns cimport Columns
from bpiree_dist.core.designs.design cimport EXACT
from bpiree_dist.core.jumps cimport Jumps, Standing, stand
from bpiree_dist.core.lam_max cimport Leader
from bpiree_dist.core.losses cimport Loss
from bpiree_dist.core.penalties cimport Penalty
from bpiree_dist.core.ranking cimport LAST_INDEX, key_of, offer
from bpiree_dist.core.term cimport Term, Tolerance, optimality_of
from bpiree_dist.core.tuning cimport GAP_PER_TOL
from bpiree_dist.core.vectors cimport clear

import numpy as np

cdef int FEW_DIGITS = 2  # bytes of each residual that screen genotypes; one would screen out too few
# Rounding changes an entry by at most the largest over 254·256^(digits − 1), as design.pxd says. With 250 the
# bound has 1.6% to spare, for the floating-point error of the products and of the test itself.
cdef double ERROR_DIVISOR = 250 * 256.0 ** (FEW_DIGITS - 1)

cdef packed struct Probe:
    double lam
    double curvature  # of the loss, by which a column's squared norm is multiplied to measure its moves
    Tolerance tolerance
    int64_t fit  # whose candidates it offers; a fit's probes follow one another
    double urgency  # how far ahead of runners-up its violators are ranked
    # What has been found.
    double move
    double excess
    int64_t violators

PROBE = np.dtype([
    ("lam", "f8"), ("curvature", "f8"), ("tolerance", [("move", "f8"), ("gap", "f8"), ("rounding", "f8")]),
    ("fit", "i8"), ("urgency", "f8"), ("move", "f8"), ("excess", "f8"), ("violators", "i8"),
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

    `loss` is bound to their responses where jumps must be sought, and is otherwise None. `leader` is raised
    by those that open a fit.
    """

    cdef Py_ssize_t start, stop
    cdef const double[::1] weights
    cdef Loss loss
    cdef Leader leader

    def __init__(self, Py_ssize_t start, Py_ssize_t stop, weights, Loss loss, Leader leader):
        self.start = start
        self.stop = stop
        self.weights = weights
        self.loss = loss
        self.leader = leader


cdef class Scan:
    """Gathers the findings in `probes` and `keys`, over any number of visits.

    Args:
        probes: of `PROBE`; and `runs` of them.
        residuals: (probes, tasks, n), the gradient of f in z.
        z: likewise, where jumps must be sought; or None. `intercept` tells whether one follows each jump.
        keys: (fits, candidates), a heap for each fit.
        by_prox: whether a block's prox shows all that it could do alone.
        screens: whether rounded residuals may go first, where a design gains by that.
    """

    cdef Penalty penalty
    cdef Probe[::1] probes
    cdef list runs
    cdef const double[:, ::1] residuals  # by probe and task
    cdef const double[::1] residual_sums
    cdef const double[::1] errors  # by probe: the most that rounding changes one row's residuals
    cdef int64_t[:, ::1] keys
    cdef Py_ssize_t n_tasks
    cdef bint by_prox, screens, intercept, seeks_jumps
    cdef const double[:, :, ::1] z
    cdef double[:, ::1] floors
    cdef double[::1] floor_totals
    cdef uint8_t[::1] _standing_room
    cdef Standing* standings

    # Of the present visit.
    cdef Columns columns
    cdef Blocks blocks
    cdef Term term
    cdef Jumps jumps
    cdef Py_ssize_t first_group, first_line
    cdef const int64_t[::1] entry_starts, positions
    cdef const double[:, ::1] values
    cdef double[::1] base  # the centre that the products have had taken off
    cdef double[:, ::1] products
    cdef double[:, :, ::1] sums
    cdef uint8_t[:, ::1] needs_exact  # by probe and column: screening could not rule it out
    cdef double[::1] x, gradient, scores, priority

    def __init__(
        self, Penalty penalty, probes, list runs, residuals, z, keys, *,
        bint intercept, bint by_prox, bint screens,
    ):
        self.penalty = penalty
        self.probes = probes
        self.runs = runs
        self.n_tasks = residuals.shape[1]
        self.residuals = residuals.reshape(-1, residuals.shape[2])
        self.residual_sums = residuals.sum(axis=2).ravel()
        self.keys = keys
        self.intercept = intercept
        self.by_prox = by_prox
        self.screens = screens
        if screens:
            self.errors = np.linalg.norm(np.abs(residuals).max(axis=2), axis=1) / ERROR_DIVISOR
        self.seeks_jumps = z is not None
        if self.seeks_jumps:
            self.z = z
            self._stand()

    cdef _stand(self):
        cdef Py_ssize_t probe, line
        cdef double[:, ::1] room = np.empty((self.n_tasks, self.z.shape[2]))
        cdef Run run
        self.floors = np.empty((self.residuals.shape[0], self.residuals.shape[1]))
        self.floor_totals = np.empty(self.residuals.shape[0])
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

    def visit(
        self, list views, Py_ssize_t first_group, entry_starts, positions, values,
        products, Py_ssize_t at_once,
    ):
        """Examine some groups, numbered from `first_group`, for so many probes `at_once`.

        Args:
            views: the `Columns` and `Blocks` under each run's weights.
            entry_starts, positions, values: each probe's entries among these columns, in the units of A.
            products: None, or for a single residual its product with the columns as A has them.
        """
        cdef Py_ssize_t start, stop, first = 0
        self.columns, self.blocks = views[0]
        self.first_group = first_group
        self.entry_starts = entry_starts
        self.positions = positions
        self.values = values
        self.x, self.gradient = np.zeros((2, self.blocks.size))
        self.scores = np.empty(self.blocks.count)
        self.priority = np.zeros(self.blocks.n_groups)
        at_once = min(at_once, self.probes.shape[0])
        self.products = np.empty((at_once * self.n_tasks, self.columns.size))
        is_centred = self._choose_base()
        is_rough = self.screens and self.columns.design.rounds
        for start in range(0, self.probes.shape[0], at_once):
            stop = min(start + at_once, self.probes.shape[0])
            self.first_line = start * self.n_tasks
            if products is not None and not is_centred:
                np.asarray(self.products)[0] = products
            else:
                self._correlate(stop - start, FEW_DIGITS if is_rough else EXACT)
            while (<Run>self.runs[first]).stop <= start:
                first += 1
            if is_rough:
                self.needs_exact = np.zeros((stop - start, self.columns.size), np.uint8)
                self._for_runs(views, first, start, stop, True)
                self._recheck(stop - start)
            self._for_runs(views, first, start, stop, False)
        # The design may be a mapping that is about to close.
        self.columns = self.blocks = self.term = self.jumps = None

    cdef bint _choose_base(self):
        """Centre only the columns whose large mean would cost digits. Returns whether there are any."""
        cdef Py_ssize_t j
        cdef double total = np.sum((<Run>self.runs[0]).weights)
        cdef bint is_centred = False
        self.base = np.zeros(self.columns.size)
        for j in range(self.columns.size):
            if total * (self.columns.centre[j] * self.columns.unit[j]) ** 2 > 1e4 * self.columns.norm[j]:
                self.base[j] = self.columns.centre[j]
                is_centred = True
        return is_centred

    cdef _correlate(self, Py_ssize_t count, int digits):
        cdef Py_ssize_t lines = count * self.n_tasks
        with nogil:
            self.columns.design.correlate(
                self.columns.places, self.base, self.residuals[self.first_line:self.first_line + lines],
                self.products[:lines], digits, self.columns.runner,
            )

    cdef _for_runs(self, list views, Py_ssize_t first, Py_ssize_t start, Py_ssize_t stop, bint screening):
        """Screen or examine the probes start:stop, which begin in the run `first`."""
        cdef Py_ssize_t index, low, high
        cdef Run run
        for index in range(first, len(self.runs)):
            run = self.runs[index]
            if run.start >= stop:
                break
            if self.term is None or self.term.blocks is not views[index][1]:
                self.columns, self.blocks = views[index]
                self.term = Term(self.blocks, self.penalty)
                self.jumps = Jumps(self.columns, self.blocks, self.intercept) if self.seeks_jumps else None
            low = max(start, run.start)
            high = min(stop, run.stop)
            if self.seeks_jumps:
                self.jumps.profile.loss = run.loss
                self.sums = np.empty((3, (high - low) * self.n_tasks, self.columns.size))
            with nogil:
                if screening:
                    self._screen(run, low, high)
                else:
                    self._examine_each(run, low, high)

    cdef void _take(self, Py_ssize_t probe) noexcept nogil:
        """Make its x, gradient and λ the present ones."""
        cdef Py_ssize_t task, line, j, entry, column_step = self.blocks.column_step
        cdef double unit, total, offset
        cdef double* gradient
        if self.probes[probe].lam > 0.0 or self.blocks.has_free:
            self.term.go_to(self.probes[probe].lam)
        clear(&self.x[0], self.x.shape[0])
        for task in range(self.n_tasks):
            line = probe * self.n_tasks + task
            total = self.residual_sums[line]
            gradient = &self.gradient[task * self.blocks.task_step]
            for j in range(self.columns.size):
                offset = self.columns.centre[j] - self.base[j]
                gradient[j * column_step] = self.columns.unit[j] * (
                    self.products[line - self.first_line, j] - total * offset
                )
            for entry in range(self.entry_starts[probe], self.entry_starts[probe + 1]):
                unit = self.columns.unit[self.positions[entry]]
                self.x[self.positions[entry] * column_step + task * self.blocks.task_step] = (
                    self.values[entry, task] / unit if unit > 0.0 else 0.0
                )

    cdef int _screen(self, Run run, Py_ssize_t start, Py_ssize_t stop) except -1 nogil:
        """Flag the columns that need their exact product: the support, and all that might leave zero.

        By Cauchy and Schwarz, rounding moves a gradient by at most the column's norm times the error's.
        """
        cdef Py_ssize_t probe, i, block, group, j
        cdef double error, length, highest_score, total = 0.0, inverses = 0.0
        for i in range(run.weights.shape[0]):
            total += run.weights[i]
            inverses += 1.0 / run.weights[i] if run.weights[i] > 0.0 else 0.0
        for probe in range(start, stop):
            self._take(probe)
            self.term.score(self.gradient, self.probes[probe].curvature, self.scores)
            error = sqrt(inverses) * self.errors[probe]
            for block in range(self.blocks.count):
                group = block % self.blocks.n_groups
                length = self.blocks.norm[block]
                for j in range(self.blocks.group_starts[group], self.blocks.group_starts[group + 1]):
                    length += total * ((self.columns.centre[j] - self.base[j]) * self.columns.unit[j]) ** 2
                highest_score = self.scores[block] + error * sqrt(length) * self.term.reach[block]
                if not highest_score < 1.0 or size_of(
                    &self.x[0], self.blocks.starts[block], self.blocks.starts[block + 1]
                ):
                    for j in range(self.blocks.group_starts[group], self.blocks.group_starts[group + 1]):
                        self.needs_exact[probe - self.first_line // self.n_tasks, j] = True
        return 0

    cdef _recheck(self, Py_ssize_t count):
        """Replace the flagged products of so many probes by exact ones."""
        flagged = np.flatnonzero(np.any(self.needs_exact, axis=0))
        cdef const int64_t[::1] positions = flagged
        cdef const int64_t[::1] places = np.take(self.columns.places, flagged)
        cdef const double[::1] base = np.take(self.base, flagged)
        cdef Py_ssize_t line, j, lines = count * self.n_tasks
        cdef double[:, ::1] exact = np.empty((lines, len(flagged)))
        with nogil:
            self.columns.design.correlate(
                places, base, self.residuals[self.first_line:self.first_line + lines], exact, EXACT,
                self.columns.runner,
            )
            for line in range(lines):
                for j in range(positions.shape[0]):
                    if self.needs_exact[line // self.n_tasks, positions[j]]:
                        self.products[line, positions[j]] = exact[line, j]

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
            self._examine(probe)
            if self.probes[probe].lam == 0.0:
                self._open(run.leader, probe)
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
        cdef bint is_bounded = self.seeks_jumps and self.jumps.profile.loss.bound > 0.0
        if probe.lam == 0.0 and not self.blocks.has_free:
            return 0
        self.term.score(self.gradient, probe.curvature, self.scores)
        if not self.penalty.is_exact:
            self.term.tilt(self.blocks.everything, self.x, self.gradient)
        for block in range(self.blocks.count):
            is_zero = size_of(&self.x[0], self.blocks.starts[block], self.blocks.starts[block + 1]) == 0.0
            score = self.scores[block] if is_zero else 0.0
            curvature = probe.curvature * self.blocks.norm[block]
            move = 0.0
            if not (is_zero and score <= 1.0):
                by_prox = self.by_prox or (is_zero and is_bounded)  # what pays under a bound pays on F too
                move = self.term.move_of(block, &self.x[0], &self.gradient[0], curvature, by_prox)
            if self.seeks_jumps and probe.lam > 0.0 and self.jumps.may_jump(self.term, block):
                # A block that is not at rest anyway needs no search.
                if move <= tolerance.move and self.jumps.find(self.term, block, self.z[index]):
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

    cdef int _open(self, Leader leader, Py_ssize_t index) except -1 nogil:
        """Raise the leader, and rank the groups: a nonconvex threshold grows slowly with a column's norm."""
        cdef Py_ssize_t block, group, start, stop
        cdef double pull, height, curvature = self.probes[index].curvature
        if self.seeks_jumps:
            leader.raise_on_loss(self.term, self.jumps, self.z[index], self.scores)
        else:
            leader.raise_by_bound(self.term, self.gradient, curvature, self.scores)
        for block in range(self.blocks.count if self.keys.shape[1] else 0):
            group = block % self.blocks.n_groups
            height = self.blocks.factor[block]
            if not self.penalty.is_convex:
                height = sqrt(height * sqrt(height * self.blocks.norm[block]))
            if height > 0.0:
                start = self.blocks.starts[block]
                stop = self.blocks.starts[block + 1]
                pull = pull_of(&self.gradient[0], start, stop, self.blocks.lower[block])
                self.priority[group] = max(self.priority[group], pull / height)
        return 0

    cdef void _offer(self, Py_ssize_t fit) noexcept nogil:
        cdef Py_ssize_t group
        cdef int64_t key
        for group in range(self.blocks.n_groups if self.keys.shape[1] else 0):
            key = key_of(self.priority[group], self.first_group + group)
            offer(&self.keys[fit, 0], self.keys.shape[1], key)
            self.priority[group] = 0.0
