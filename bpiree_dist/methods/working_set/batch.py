"""The working-set loop, for one batch of fits.

open: fit what has no penalty, and scan for λ_max and the first candidates
repeat
    refine: follow the route on each fit's working set, as far as that can stand for A
    scan all of A at every point reached
    accept the leading points that are at rest, and go on from the first that is not
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bpiree_dist.core.scan import optimality, ranked
from bpiree_dist.methods.working_set.assignments import Assigner
from bpiree_dist.methods.working_set.fits import FIT, Datafits
from bpiree_dist.methods.working_set.plan import Plan
from bpiree_dist.methods.working_set.points import SEPARABLE, STATUSES, Points
from bpiree_dist.methods.working_set.probes import Probes
from bpiree_dist.methods.working_set.scan import Leader, Request
from bpiree_dist.methods.working_set.verdict import judge
from bpiree_dist.methods.working_set.workers import Scanning, Workers
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.status import Status


class Opening(NamedTuple):
    """Where a batch stands after its first scan."""

    now: Points
    fits: np.ndarray
    candidates: list[Indices]
    leader: Leader


class Batch:
    """The fits of the tasks start:stop."""

    def __init__(self, plan: Plan, workers: Workers, start: int, stop: int) -> None:
        self._plan, self._workers, self.start, self.stop = plan, workers, start, stop
        self.datafits = Datafits(plan, start, stop)
        self.fits = np.zeros(len(self.datafits.nulls), FIT)
        held_out = np.zeros((len(self.fits), plan.width * plan.measures))
        self.now = Points.at_zero(np.arange(len(self.fits)), self.datafits.nulls.copy(), held_out)
        self.candidates = [self.now.support] * len(self.fits)
        """Each fit's movers and runners-up at its last scan, best first."""
        self.accepted: list[Points] = []
        self.leader = Leader()

    def open(self) -> Scanning[Opening]:
        plan, fits, is_exact = self._plan, self.fits, False
        probes = self.datafits.measure_nulls(fits, self.now)
        points = self.now.take(self.datafits.weightings.argsort(kind="stable"))
        negligible = 0.1 * plan.tolerance * fits["scale"][points.table["fit"]]
        if len(plan.free_groups) or (probes.intercept_moves(plan.problem) > negligible).any():
            points, refitted = self._workers.solve(self._assigner.without_penalty(), self._names)
            probes, is_exact = refitted or probes, self._rescale(points, refitted or probes)
        leader, in_folds = (yield from self._scan(points, probes))[1]
        if is_exact:  # then the gradient is rounding error
            leader = in_folds = Leader()
        self.now, self.leader = points.by_fit(), leader
        self.now.table["lam"], self.now.table["wanted"] = max(leader.lam, in_folds.lam), False
        return Opening(self.now, fits, self.candidates, self.leader)

    def _rescale(self, points: Points, probes: Probes) -> bool:
        """Beside a strong covariate, what is left to explain is the measure. Tells if nothing is left."""
        fits, losses = self.fits, points.table["loss"]
        left = np.maximum(losses - fits["floor"], 0.0)
        if np.isnan(left).any():  # an own loss has no known floor
            left = np.minimum(probes.newton_falls(self._plan.problem), np.abs(losses) + fits["excess"])
        is_exact = bool((left <= 1e-26 * fits["excess"]).all())
        fits["scale"], fits["excess"] = np.maximum(np.sqrt(2.0 * left), 1e-5 * fits["scale"]), left
        return is_exact

    def begin(self, lams: Floats) -> None:
        """Accept the values of λ at which nothing enters, or move to the user's starting point."""
        plan, x0, table = self._plan, self._plan.goal.x0, self.now.table
        idle = (table["optimality"] <= plan.tolerance) | (table["status"] == SEPARABLE)
        idle &= np.where(table["fit"] % plan.fits_each, table["lam"], self.leader.lam) <= lams[0]
        for fit in range(len(table)) if x0 is not None and lams[0] > 0 else ():
            task = self.start + fit // plan.fits_each * plan.width
            if (start := x0[:, task : task + plan.width].tocsr()).nnz:  # type: ignore[index]
                own, support = np.array([fit]), np.flatnonzero(np.diff(start.indptr))
                point = Points.at_zero(own, self.now.intercepts[own], self.now.held_out[own])._replace(
                    support=support, values=start[support].toarray()
                )
                point.table["size"], idle[fit] = len(support), False
                self.now = self.now.put(own, point)
        for lam in lams.tolist() if idle.any() else ():
            idle &= np.where(table["fit"] % plan.fits_each, table["lam"], self.leader.lam) <= lam
            if not idle.any():
                break
            points = self.now.take(idle.nonzero()[0])
            points = points._replace(table=points.table.copy())
            points.table["lam"], points.table["wanted"] = lam, True
            self._accept(points)

    def unfinished(self, count: int) -> Indices:
        return (self.fits["count"] < count).nonzero()[0]

    def sweep(self, lams: Floats, stops_saturated: bool) -> Scanning[None]:
        which = self.unfinished(len(lams))
        jobs = self._assigner.onward(which, lams, self.candidates, stops_saturated)
        points, probes = self._workers.solve(jobs, self._names)
        movers = (yield from self._scan(points, probes, lams[-1]))[0]
        order, fits = points.table["fit"].argsort(kind="stable"), self.fits[which]
        offered = [] if self._plan.takes_all else [len(self.candidates[fit]) for fit in which.tolist()]
        verdict = judge(
            self._plan, fits, self.now.take(which), points.take(order), movers[order], offered, lams
        )
        self.fits[which], self.now = fits, self.now.put(which, verdict.now)
        for fit, (ahead, groups) in verdict.given_up.items():  # a tight budget takes only the first
            merged = np.concatenate([self.candidates[fit][:ahead], groups, self.candidates[fit][ahead:]])
            self.candidates[fit] = merged[np.sort(np.unique(merged, return_index=True)[1])]
        self._accept(verdict.accepted)

    def abandon(self, lams: Floats, status: Status) -> Scanning[None]:
        """Take each unfinished fit's current point as its answer at its next λ, and measure it there."""
        jobs = self._assigner.in_place(self.unfinished(len(lams)), lams)
        points, probes = self._workers.solve(jobs, self._names)
        yield from self._scan(points, probes)
        points.table["status"][points.table["optimality"] > self._plan.tolerance] = STATUSES.index(status)
        self._accept(points)

    def unconverged(self) -> Iterator[tuple[float, Status, int]]:
        """The λ, status and task of each accepted point that has not converged."""
        for points in self.accepted:
            failed = points.table[points.table["status"] > 0]
            for lam, status, fit in failed[["lam", "status", "fit"]].tolist():
                task, fold = self._names(fit)
                if not (fold and status == SEPARABLE):
                    yield lam, STATUSES[status], task

    def _names(self, fit: int) -> tuple[int, int]:
        task, fold = divmod(fit, self._plan.fits_each)
        return self.start + task * self._plan.width, fold

    @property
    def _assigner(self) -> Assigner:
        return Assigner(self._plan, self.datafits, self.fits, self.now)

    def _scan(
        self, points: Points, probes: Probes | None, last_lam: float = 0.0
    ) -> Scanning[tuple[Indices, tuple[Leader, Leader]]]:
        """Fill in the points' optimality, and renew their fits' candidates. Also counts their movers."""
        table, plan = points.table, self._plan
        if probes is None:
            return np.zeros(len(table), np.int64), (Leader(), Leader())
        scales = self.fits["scale"][table["fit"]]
        fits, rows, counts = np.unique(table["fit"], return_inverse=True, return_counts=True)
        sizes = np.zeros(len(fits), np.int64)
        np.maximum.at(sizes, rows, table["size"])
        intakes = plan.intake(sizes, self.fits["admitted_movers"][fits])
        # Movers at a fit's earlier points come first, since no later point can be accepted before those.
        later = np.empty(len(table))
        later[rows.argsort(kind="stable")] = counts.cumsum().repeat(counts) - np.arange(len(table))
        wishes = rows, 4.0**later, scales, int(intakes.max())
        entries = points.owners, points.support, points.values
        screens = plan.screens and bool(probes.lams.all())
        found = yield Request(plan.settings, self.start, probes, screens, *wishes, *entries)
        self._workers.record_scan(points, self._names)
        moves = np.maximum(found.optimality, probes.intercept_moves(plan.problem) / scales)
        table["optimality"] = optimality(moves, found.excess, plan.tolerance)
        if found.keys.size:
            if plan.convex and last_lam:
                np.maximum.at(most_movers := np.zeros(len(fits), np.int64), rows, found.violators)
                np.minimum.at(lowest := np.full(len(fits), np.inf), rows, table["lam"])
                intakes = np.minimum(intakes, plan.enough(sizes, most_movers, lowest / last_lam))
            for fit, best, intake in zip(fits.tolist(), ranked(found.keys), intakes, strict=True):
                self.candidates[fit] = best[:intake][best[:intake] >= 0]
        return found.violators, found.leaders

    def _accept(self, points: Points) -> None:
        if len(fits := points.table["fit"]):
            self.fits["count"] += np.bincount(fits, minlength=len(self.fits))
            each = self._plan.fits_each
            self.accepted.append(points.without_entries(fits % each > 0) if each > 1 else points)
