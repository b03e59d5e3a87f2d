"""The working-set loop, for one batch of fits.

open: fit what has no penalty, and scan for λ_max and the first candidates
repeat
    solve the subproblem: lower λ on each fit's working set, as far as that can stand for A
    scan all of A at every point reached
    accept the leading points that are at rest and searched, and go on from the first that is not
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bpiree_dist.core.scan import optimality, ranked
from bpiree_dist.methods.working_set import sizes
from bpiree_dist.methods.working_set.assignments import Assigner
from bpiree_dist.methods.working_set.feasibility import with_exact_sums
from bpiree_dist.methods.working_set.fits import FIT, Datafits, SparseDatafits
from bpiree_dist.methods.working_set.plan import Plan
from bpiree_dist.methods.working_set.points import SEPARABLE, Points
from bpiree_dist.methods.working_set.probes import Probes
from bpiree_dist.methods.working_set.rivals import Rivals
from bpiree_dist.methods.working_set.scan import Findings, Leader, Request
from bpiree_dist.methods.working_set.stages import stage_above
from bpiree_dist.methods.working_set.supports import Support
from bpiree_dist.methods.working_set.verdict import judge
from bpiree_dist.methods.working_set.workers import Scanning, Workers
from bpiree_dist.model.arrays import Array, Floats, Indices, in_order_once
from bpiree_dist.model.status import STATUSES, Status


class Opening(NamedTuple):
    """Where a batch stands after its first scan."""

    now: Points
    fits: np.ndarray
    candidates: list[Indices]
    leader: Leader


class Batch:
    """The fits of the tasks start:stop."""

    def __init__(self, plan: Plan, workers: Workers, start: int, stop: int) -> None:
        self._plan = plan
        self._workers = workers
        self.start = start
        self.stop = stop
        self.datafits = (SparseDatafits if plan.keeps_sparse else Datafits)(plan, start, stop)
        self.fits = np.zeros(len(self.datafits.nulls), FIT)
        held_out = np.zeros((len(self.fits), plan.joint_tasks * plan.measures))
        self.now = Points.at_zero(np.arange(len(self.fits)), self.datafits.nulls.copy(), held_out)
        self.candidates = [self.now.support] * len(self.fits)
        """Each fit's violators and runners-up at its last scan, best first."""
        self.rivals = Rivals(plan, self.fits)
        self.accepted: list[Points] = []
        self.leader = Leader()
        self.keeps_folds = True
        """Whether the folds' accepted points have their entries. Those of older checkpoints do not."""

    @property
    def lam_shares(self) -> Floats:
        """Each fit's λ, over that of a stage. One that has a target counts λ from its own λ_max."""
        plan = self._plan
        if plan.goal.target is not None:
            return self.fits["lam_max"]
        return plan.response.lam_shares(self.start, self.stop)[:: plan.joint_tasks].repeat(plan.fits_each)

    def open(self) -> Scanning[Opening]:
        """Fit what has no penalty, and there find λ_max and the first candidates."""
        plan = self._plan
        probes = self.datafits.measure_nulls(self.fits, self.now)
        if probes is None or plan.takes_allowed:  # a scan would cost more than all the rest
            points, leaders, is_exact = self._open_in_jobs()
        else:
            points, leaders, is_exact = yield from self._open_by_scan(probes)

        leaders = leaders[points.table["fit"].argsort()]
        leaders[is_exact] = Leader()  # the gradient is rounding error
        self.leader = Leader.first_of(leaders[:: plan.fits_each])
        self.now = points.by_fit()
        self.fits["lam_max"] = lam_max = leaders[:, 3]
        self.fits["null_loss"] = self.now.table["loss"]
        above_goal = (lam_max > 0) * 2.0 * plan.goal.lams[0]  # for a fit whose own λ is 0
        self.now.table["lam"] = np.divide(lam_max, self.lam_shares, above_goal, where=self.lam_shares > 0)
        self.now.table["wanted"] = False
        return Opening(self.now, self.fits, self.candidates, self.leader)

    def _open_by_scan(self, probes: Probes) -> Scanning[tuple[Points, Floats, Array]]:
        """Gives a point for each fit, and each point's leader. Also flags the fits that are exact."""
        plan = self._plan
        points = self.now.take(self.datafits.weightings.argsort(kind="stable"))  # in the probes' order
        negligible = 0.1 * plan.tolerance * self.fits["scale"][points.table["fit"]]
        is_exact = np.zeros(len(self.fits), bool)
        if len(plan.free_groups) or (probes.intercept_moves(plan.problem) > negligible).any():
            solved = self._workers.solve(
                self._assigner.without_penalty(self.unfinished(1), False), self._names
            )
            points = solved.points
            probes = solved.probes or probes
            is_exact = self._rescale(points, probes)
        found = yield from self._scan(points, probes, {})
        return points, found.leaders, is_exact

    def _open_in_jobs(self) -> tuple[Points, Floats, Array]:
        """Likewise, on working sets that are whole. A fold with nothing to fit takes its task's leader."""
        plan = self._plan
        has_nothing_to_fit = plan.problem.loss_of.quadratic and not len(plan.free_groups)
        step = plan.fits_each if has_nothing_to_fit and plan.goal.target is None else 1
        which = np.arange(0, len(self.fits), step)
        solved = self._workers.solve(self._assigner.without_penalty(which, True), self._names)
        order = solved.points.table["fit"].argsort()
        points = self.now.put(which, solved.points.take(order))
        return points, solved.leaders[order].repeat(step, axis=0), self._rescale(points, None)

    def _rescale(self, points: Points, probes: Probes | None) -> Array:
        """Beside a strong covariate, what is left to explain is the measure. Flags fits with nothing left.

        There is a point for each fit, in their order.
        """
        fits = self.fits
        losses = points.table["loss"]
        left = np.maximum(losses - fits["floor"], 0.0)
        if np.isnan(left).any():  # an own loss has no known floor
            left = probes.estimated_excess(self._plan.problem, losses) if probes else fits["excess"].copy()
        is_exact = left <= 1e-26 * fits["excess"]
        fits["scale"] = np.maximum(np.sqrt(2.0 * left), 1e-5 * fits["scale"])
        fits["excess"] = left
        return is_exact

    def begin(self, lams: Floats) -> None:
        """Accept the values of λ at which nothing enters, or move to the user's starting point."""
        plan = self._plan
        table = self.now.table
        if plan.goal.target is not None:  # only the core can tell whether it is met
            table["lam"] = 1.0
            return
        lam_max = table["lam"]
        stays = (table["optimality"] <= plan.tolerance) | (table["status"] == SEPARABLE)
        stays &= plan.problem.sum_to is None
        if plan.problem.compiled_penalty.is_flat and plan.effort and not plan.goal.relative:
            stays &= 2 * lams[0] * self.lam_shares >= self.fits["excess"]  # or two may pay where one does not
        if plan.goal.x0 is not None and (lams[0] > 0 or not plan.goal.relative):
            stays[self._move_to(plan.goal.x0)] = False
        for lam in lams.tolist():
            stays &= lam_max <= lam
            if not stays.any():
                break
            points = self.now.take(stays.nonzero()[0])
            points = points._replace(table=points.table.copy())
            points.table["lam"] = lam
            points.table["wanted"] = True
            self._accept(points)
        # Fits with the same stages ahead can then go in one job.
        targets = lams[np.minimum(self.fits["count"], len(lams) - 1)]
        self.now.table["lam"] = stage_above(plan, self.now.table["lam"], targets)

    def _move_to(self, x0: sp.csc_array) -> list[int]:
        """Put each fit at its tasks' columns of x0, unless those are zero. Gives the fits that moved."""
        moved = []
        for fit in range(len(self.fits)):
            task, _ = self._names(fit)
            start = x0[:, task : task + self._plan.joint_tasks].tocsr()
            if not start.nnz:
                continue
            own = np.array([fit])
            support = np.flatnonzero(np.diff(start.indptr))
            point = Points.at_zero(own, self.now.intercepts[own], self.now.held_out[own])
            point = point._replace(support=support, values=start[support].toarray())
            point.table["size"] = len(support)
            self.now = self.now.put(own, point)
            moved.append(fit)
        return moved

    def unfinished(self, count: int) -> Indices:
        """The fits that have done fewer than so many values of λ."""
        return (self.fits["count"] < count).nonzero()[0]

    def highest_oversize_lam(self, most: int) -> float:
        """Of the answers on all rows that have more features than this; −1 if there is none."""
        self.accepted = [points := Points.join(self.accepted)]
        is_over = points.sizes_before(self._plan.problem.n_features) > most
        is_over &= points.table["fit"] % self._plan.fits_each == 0
        return float(points.table["lam"][is_over].max(initial=-1.0))

    def sweep(self, lams: Floats, stops_saturated: bool) -> Scanning[None]:
        """One turn of the loop for the unfinished fits: solve their subproblems, scan, and accept."""
        which = self.unfinished(len(lams))
        jobs = self._assigner.onward(which, lams, self.candidates, self.rivals.groups, stops_saturated)
        points, probes, supports, _ = self._workers.solve(jobs, self._names)
        if not self._plan.takes_all:  # a search that found nothing gives no point
            has_moved = np.isin(which, points.table["fit"])
            self._accept(self.now.take(which[~has_moved]))
            which = which[has_moved]
        if not len(which):
            return
        violators = np.zeros(len(points.table), np.int64)
        is_held = np.zeros(len(points.table), bool)
        if probes is not None:
            found = yield from self._scan(points, probes, supports, lams[-1])
            violators = found.violators
            # Another task may have cut the grid short, which must not change this one's route.
            last_lam = lams[-1] if len(lams) == len(self._plan.goal.lams) else 0.0
            is_held = self.rivals.take(jobs, points.table, supports, found.rival_keys, last_lam)
            is_held |= self.rivals.await_violators(jobs, points.table, violators, self.candidates)

        order = points.table["fit"].argsort(kind="stable")
        fits = self.fits[which]
        before = self.now.take(which)
        offered = [] if self._plan.takes_all else [len(self.candidates[fit]) for fit in which.tolist()]
        verdict = judge(
            self._plan, fits, before, points.take(order), violators[order], is_held[order], offered, lams
        )

        self.fits[which] = fits
        self.now = self.now.put(which, verdict.now)
        for fit, (n_violators, groups) in verdict.given_up.items():
            self._offer_again(fit, groups, n_violators)
        self._accept(verdict.accepted)

    def _offer_again(self, fit: int, groups: Indices, n_violators: int) -> None:
        """Rank these groups just behind the fit's violators, since a tight budget takes only the first."""
        candidates = self.candidates[fit]
        merged = np.concatenate([candidates[:n_violators], groups, candidates[n_violators:]])
        self.candidates[fit] = in_order_once(merged)

    def abandon(self, lams: Floats, status: Status) -> Scanning[None]:
        """Take each unfinished fit's current point as its answer at every λ that is left, and measure it."""
        while len(which := self.unfinished(len(lams))):
            points, probes, *_ = self._workers.solve(self._assigner.in_place(which, lams), self._names)
            if probes is not None:
                yield from self._scan(points, probes, {})
            has_failed = points.table["optimality"] > self._plan.tolerance
            has_failed |= self._plan.goal.target is not None
            points.table["status"][has_failed] = STATUSES.index(status)
            self._accept(points)

    def _names(self, fit: int) -> tuple[int, int]:
        """The fit's first task, and its fold."""
        task, fold = divmod(fit, self._plan.fits_each)
        return self.start + task * self._plan.joint_tasks, fold

    @property
    def _assigner(self) -> Assigner:
        return Assigner(self._plan, self.datafits, self.fits, self.now, self.start, self.lam_shares)

    def _scan(
        self, points: Points, probes: Probes, supports: dict[int, Support], last_lam: float = 0.0
    ) -> Scanning[Findings]:
        """Examine the points on all of A: fill in their optimality, and renew their fits' candidates."""
        plan = self._plan
        table = points.table
        scales = self.fits["scale"][table["fit"]]
        fits, owner, counts = np.unique(table["fit"], return_inverse=True, return_counts=True)
        support_sizes = _largest_by_fit(table["size"], owner, len(fits))
        n_candidates = sizes.n_candidates(plan, support_sizes, self.fits["least_candidates"][fits])
        found = yield Request(
            settings=plan.settings,
            first_task=self.start,
            probes=probes,
            screens=plan.screens and bool(np.isfinite(probes.lams).all()),
            lam_shares=self.lam_shares[table["fit"]],
            allowed=self._assigner.allowed(fits),
            fits=owner,
            urgency=_urgency(owner, counts),
            scales=scales,
            n_candidates=int(n_candidates.max()),
            owners=points.owners,
            support=points.support,
            values=points.values,
            supports=supports,
        )
        self._workers.record_scan(points, self._names)
        moves = np.maximum(found.optimality, probes.intercept_moves(plan.problem) / scales)
        # Only a working set has all the unpenalised columns together, to judge whether they are at rest,
        # and only it knows whether a fixed sum holds.
        is_unproved = (plan.tolerance < table["optimality"]) & (table["optimality"] < np.inf)
        is_unproved &= (table["lam"] == 0) | plan.convex | (plan.problem.sum_to is not None)
        least = np.where(is_unproved, table["optimality"], 0.0)
        on_all = np.maximum(optimality(moves, found.excess, plan.tolerance), least)
        # Where a cap binds, nothing may enter, so the working set has seen all that could move.
        table["optimality"] = np.where(table["is_capped"], table["optimality"], on_all)
        if not found.keys.size:
            return found

        if plan.convex and last_lam:
            violators = _largest_by_fit(found.violators, owner, len(fits))
            lowest_lams = np.full(len(fits), np.inf)
            np.minimum.at(lowest_lams, owner, table["lam"])
            enough = sizes.enough_candidates(plan, support_sizes, violators, lowest_lams / last_lam)
            n_candidates = np.minimum(n_candidates, enough)
        for fit, ranking, count in zip(fits.tolist(), ranked(found.keys), n_candidates, strict=True):
            best = ranking[:count]
            self.candidates[fit] = best[best >= 0]
        return found

    def _accept(self, points: Points) -> None:
        """Keep these points as answers."""
        fits = points.table["fit"]
        if not len(fits):
            return
        self.fits["count"] += np.bincount(fits, minlength=len(self.fits))
        self.accepted.append(with_exact_sums(self._plan.problem, points, self._plan.tolerance))


def _largest_by_fit(counts: Array, owner: Indices, n_fits: int) -> Indices:
    """`counts` has a number for each point, and `owner` its fit."""
    largest = np.zeros(n_fits, np.int64)
    np.maximum.at(largest, owner, counts)
    return largest


def _urgency(owner: Indices, counts: Indices) -> Floats:
    """Violators at a fit's earlier points come first, since no later point can be accepted before those."""
    points_left = np.empty(len(owner))
    points_left[owner.argsort(kind="stable")] = counts.cumsum().repeat(counts) - np.arange(len(owner))
    return 4.0**points_left
