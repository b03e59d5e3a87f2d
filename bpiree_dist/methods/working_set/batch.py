"""The working-set loop, for one batch of fits.

open: fit what has no penalty, and scan for λ_max and the first candidates
repeat
    refine: follow the route on each fit's working set, as far as that can stand for A
    scan all of A at every point reached
    accept the leading points that are at rest, and go on from the first that is not
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.methods.working_set.examine import Probes
from bpiree_dist.methods.working_set.lam_max import Leader
from bpiree_dist.methods.working_set.moves import ranked
from bpiree_dist.methods.working_set.plan import Plan
from bpiree_dist.methods.working_set.points import SEPARABLE, STALLED, STATUSES, Points
from bpiree_dist.methods.working_set.refine import Assignment
from bpiree_dist.methods.working_set.route import Route, Stage
from bpiree_dist.methods.working_set.scan import Request
from bpiree_dist.methods.working_set.search import PLAIN, SWAPS
from bpiree_dist.methods.working_set.workers import Scanning, Workers
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.status import Status

SATURATED = 1e-3  # the share of the loss at which an automatic path ends
_PATIENCE = 2  # scans in a row that may pass without F falling

FIT = np.dtype(
    [
        ("floor", "f8"),  # the least that the loss could be; NaN if that is not known
        ("excess", "f8"),  # of the loss over that, once all that has no penalty is fitted
        ("scale", "f8"),  # moves are measured against this
        ("count", "i8"),  # how many values of λ are done
        ("admitted_movers", "i8"),  # the least number of candidates that the next working set must take
        ("idle_scans", "i8"),
        ("attempts", "i8"),  # scans that found the next λ unfinished; the search tapers off with them
        ("careful", "?"),  # whether scans check the stages on the way to its one λ too
    ]
)


class Opening(NamedTuple):
    """Where a batch stands after its first scan."""

    now: Points
    fits: np.ndarray
    candidates: list[Indices]
    leader: Leader


class Batch:
    """The fits of the tasks start:stop, task by task, each task's folds after its fit on all rows."""

    def __init__(self, plan: Plan, workers: Workers, start: int, stop: int) -> None:
        self._plan, self._workers, self.start, self.stop = plan, workers, start, stop
        problem, each = plan.problem, plan.fits_each
        self._datafit = plan.response.datafit(problem.loss_of, problem.weights(), start, stop, plan.width)
        loss, b = self._datafit.loss, self._datafit.responses
        self.shifts = np.zeros((len(b), plan.width))
        """Taken out of the responses and added to the intercepts, so that a large mean costs no digits."""
        if problem.intercept and loss.of_residual:
            self.shifts = loss.intercept_guess(b, problem.weights(), None)
            b -= self.shifts[:, :, None]
        self.fits = np.zeros(len(b) * each, FIT)
        self._weightings = problem.weightings(range(start, stop, plan.width)).ravel()
        self._nulls = np.zeros((len(self.fits), plan.width))
        for weighting, own, datafit in self._by_weighting() if problem.intercept else ():
            if weighting or not loss.of_residual:
                self._nulls[own] = loss.intercept_guess(datafit.responses, datafit.weights, datafit.offset)
        self._given = None
        if problem.score is not None and loss.of_residual:
            taken = self.shifts[:, :, None]
            if (offset := plan.response.offset) is not None:
                taken = taken + (offset[start:stop].reshape(b.shape) if len(offset) > 1 else offset)
            given = plan.response.tasks(start, stop).reshape(b.shape)
            self._given = Datafit(loss, given, taken, problem.weights())
        held_out = np.zeros((len(self.fits), plan.width * plan.measures))
        self.now = Points.at_zero(np.arange(len(self.fits)), self._nulls.copy(), held_out)
        self.candidates = [self.now.support] * len(self.fits)
        """Each fit's movers and runners-up at its last scan, best first."""
        self.accepted: list[Points] = []
        self.leader = Leader()

    def _by_weighting(self) -> Iterator[tuple[int, Indices, Datafit]]:
        problem, each = self._plan.problem, self._plan.fits_each
        for weighting in sorted(set(self._weightings.tolist())):
            own = (self._weightings == weighting).nonzero()[0]
            datafit = self._datafit if problem.gaps is None else self._datafit.take(own // each)
            yield weighting, own, datafit.under(problem.weights(weighting))

    def measure_null_fits(self) -> Probes:
        problem, each, parts = self._plan.problem, self._plan.fits_each, []
        for weighting, own, datafit in self._by_weighting():
            z = np.broadcast_to(self._nulls[own, :, None], (*self._nulls[own].shape, len(datafit.weights)))
            datafit.loss.probe(z if datafit.offset is None else z + datafit.offset, datafit.responses)
            with np.errstate(over="ignore", invalid="ignore"):
                losses = datafit.value(z)
                if not math.isfinite(losses.sum()):
                    raise InputError(
                        "the loss of B overflows; rescale B"
                        + ", or the offset" * (datafit.offset is not None)
                    )
            excess = datafit.excess(z, losses)
            if excess.min() < 1e-280 and 0 < np.abs(datafit.responses[excess < 1e-280]).max() < 1e-140:
                raise InputError("the loss of B underflows; rescale B")
            self.fits["floor"][own], self.fits["excess"][own] = datafit.floor, excess
            self.now.table["loss"][own] = self.now.table["objective"][own] = losses
            self.now.held_out[own] = problem.validate(
                weighting, datafit, z, self._given and self._given.take(own // each)
            )
            parts.append(Probes.at(problem, weighting, np.zeros(len(z)), datafit, z))
        self.fits["scale"] = np.where(self.fits["excess"] > 0, np.sqrt(2.0 * self.fits["excess"]), 1.0)
        return Probes.join(parts)

    def open(self) -> Scanning[Opening]:
        plan, fits, problem = self._plan, self.fits, self._plan.problem
        every, probes = np.arange(len(fits)), self.measure_null_fits()
        exact = False
        points = self.now.take(self._weightings.argsort(kind="stable"))
        if (
            len(plan.free_groups)
            or (
                probes.intercept_moves(problem) > 0.1 * plan.tolerance * fits["scale"][points.table["fit"]]
            ).any()
        ):
            free = plan.working_set(every[:0], every[:0], 0, 1)
            jobs = [
                self._job(every[k : k + 1], free, [Stage(0.0, True, PLAIN)], 1e-5) for k in every.tolist()
            ]
            points, refitted = self._workers.refine(jobs, self._names)
            probes = refitted or probes
            # Beside a strong covariate, what is left for X to explain is the measure of all that follows.
            left = np.maximum(fits["excess"] - (self.now.table["loss"] - points.table["loss"]), 0.0)
            left = np.where(
                np.isnan(fits["floor"]), left, np.maximum(points.table["loss"] - fits["floor"], 0.0)
            )
            exact = (left <= 1e-26 * fits["excess"]).all()  # then the gradient is rounding error
            fits["scale"], fits["excess"] = np.maximum(np.sqrt(2.0 * left), 1e-5 * fits["scale"]), left
        leaders = (yield from self._scan(points, probes))[1]
        self.now, self.leader = points.by_fit(), Leader() if exact else leaders[0]
        self.now.table["lam"], self.now.table["wanted"] = (
            max(self.leader.lam, 0.0 if exact else leaders[1].lam),
            False,
        )
        return Opening(self.now, fits, self.candidates, self.leader)

    def begin(self, lams: Floats) -> None:
        """Accept the values of λ at which nothing enters, or move to the user's starting point."""
        plan, x0, table = self._plan, self._plan.goal.x0, self.now.table
        idle = (table["optimality"] <= plan.tolerance) | (table["status"] == SEPARABLE)
        idle &= np.where(table["fit"] % plan.fits_each, table["lam"], self.leader.lam) <= lams[0]
        for fit in range(len(table)) if x0 is not None else ():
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
        plan, fits, unfinished = self._plan, self.fits, self.unfinished(len(lams))
        jobs = []
        for stack in self._stacks(unfinished):
            fit, now = fits[stack[0]], self.now.table[stack[0]]
            effort = (plan.effort, plan.effort, min(plan.effort, SWAPS), PLAIN)[min(fit["attempts"], 3)]
            # Where F did not fall, the search may have used up the steps.
            targets, effort = lams[fit["count"] :][: plan.lookahead], PLAIN if fit["idle_scans"] else effort
            stages = plan.stages(now["lam"], targets, effort, fit["careful"])
            if fit["careful"] and now["lam"] > targets[0] and now["optimality"] > plan.tolerance:
                stages = [Stage(float(now["lam"]), True, PLAIN), *stages]
            groups = None
            if not plan.takes_all:
                support, waiting = self.now.take(stack).support, fit["admitted_movers"]
                groups = plan.working_set(support, self.candidates[stack[0]], waiting, len(unfinished))
            job = self._job(stack, groups, stages, 0.1)
            least = fits["floor"][stack] + SATURATED * fits["excess"][stack]
            if stops_saturated and (job.start.table["loss"] >= least).any():
                job = job._replace(least_losses=least)
            jobs.append(job)
        points, probes = self._workers.refine(jobs, self._names)
        movers = (yield from self._scan(points, probes))[0]
        order = points.table["fit"].argsort(kind="stable")
        self._judge(unfinished, points.take(order), movers[order], lams)

    def abandon(self, lams: Floats, status: Status) -> Scanning[None]:
        """Take each unfinished fit's current point as its answer at its next λ, and measure it there."""
        jobs = []
        for stack in self._stacks(self.unfinished(len(lams))):
            stages, groups = [Stage(float(lams[self.fits["count"][stack[0]]]), True, PLAIN)], None
            if not self._plan.takes_all:
                groups = self._plan.working_set(self.now.take(stack).support, stack[:0], 0, 1)
            jobs.append(self._job(stack, groups, stages, 1.0)._replace(largest_support=-1))
        points, probes = self._workers.refine(jobs, self._names)
        yield from self._scan(points, probes)
        points.table["status"][points.table["optimality"] > self._plan.tolerance] = STATUSES.index(status)
        self._accept(points)

    def _names(self, fit: int) -> tuple[int, int]:
        task, fold = divmod(fit, self._plan.fits_each)
        return self.start + task * self._plan.width, fold

    def _stacks(self, fits: Indices) -> list[Indices]:
        """Fits go together where they share a Gram matrix and stand at the same place on their route."""
        if self._plan.stack == 1 or len(fits) == 1:
            return list(fits[:, None])
        state = self.fits[fits]
        keys = np.array(
            [
                self._weightings[fits],
                self.now.table["lam"][fits],
                state["count"],
                state["attempts"],
                state["idle_scans"],
            ]
        )
        order = np.lexsort(keys)
        alike = np.split(fits[order], (np.diff(keys[:, order]) != 0).any(axis=0).nonzero()[0] + 1)
        return [stack for same in alike for stack in np.array_split(same, -(-len(same) // self._plan.stack))]

    def _job(
        self, stack: Indices, groups: Indices | None, stages: list[Stage], accuracy: float
    ) -> Assignment:
        plan, problem, fit, start = (
            self._plan,
            self._plan.problem,
            self.fits[stack[0]],
            self.now.take(stack),
        )
        weighting, size = int(self._weightings[stack[0]]), int(start.table["size"].max())
        datafit = self._datafit.take(stack // plan.fits_each).under(problem.weights(weighting))
        given = (
            self._given.take(stack // plan.fits_each) if self._given and problem.fold_of(weighting) else None
        )
        if weighting and problem.intercept and datafit.loss.quadratic:  # the columns are centred likewise
            datafit = datafit.less(self._nulls[stack])
            if given and given.offset is not None:
                given = replace(given, offset=given.offset + self._nulls[stack, :, None])
        columns = problem.matrix.shape[1] if groups is None else int(problem.grouping.starts_of(groups)[-1])
        largest = plan.largest_support(size, columns)
        searched = (
            largest if groups is None or size or fit["count"] or plan.generous else min(largest, columns // 8)
        )
        tolerance = max(accuracy * plan.tolerance, 1e-15) * self.fits["scale"][stack]
        is_path = len(stages) > 1 and stages[-2].wanted
        jumps = problem.hides_jumps and bool(groups is None or fit["attempts"] or is_path)
        route = Route(
            stages,
            tolerance,
            searched,
            jumps,
            problem.intercept and not datafit.loss.quadratic,
            plan.goal.seed,
        )
        on_gram = plan.on_gram if groups is None else datafit.loss.quadratic and plan.has_cheap_gram(columns)
        start = start._replace(intercepts=self._nulls[stack]) if datafit.loss.quadratic else start
        return Assignment(
            weighting,
            groups,
            datafit,
            start,
            route,
            on_gram,
            plan.alone or groups is not None,
            largest,
            np.full(len(stack), -np.inf),
            given,
        )

    def _scan(self, points: Points, probes: Probes | None) -> Scanning[tuple[Indices, tuple[Leader, Leader]]]:
        """Fill in the points' optimality, and renew their fits' candidates. Also counts their movers."""
        table, plan = points.table, self._plan
        scales = self.fits["scale"][table["fit"]]
        if probes is None:
            table["optimality"] /= scales
            return np.zeros(len(table), np.int64), (Leader(), Leader())
        fits, rows, counts = np.unique(table["fit"], return_inverse=True, return_counts=True)
        sizes = np.zeros(len(fits), np.int64)
        np.maximum.at(sizes, rows, table["size"])
        intakes = plan.intake(sizes, self.fits["admitted_movers"][fits])
        # Movers at a fit's earlier points come first, since no later point can be accepted before those.
        later = np.empty(len(table))
        later[rows.argsort(kind="stable")] = counts.cumsum().repeat(counts) - np.arange(len(table))
        wishes = rows, 4.0**later, plan.tolerance * scales, int(intakes.max())
        entries = points.owners, points.support, points.values
        screens = plan.screens and bool(probes.lams.all())
        found = yield Request(plan.position, self.start, probes, plan.shape, screens, *wishes, *entries)
        self._workers.record_scan(points, self._names)
        table["optimality"] = np.maximum(found.largest, probes.intercept_moves(plan.problem)) / scales
        for fit, best, intake in (
            zip(fits.tolist(), ranked(found.keys), intakes, strict=True) if found.keys.size else ()
        ):
            self.candidates[fit] = best[:intake][best[:intake] >= 0]
        return found.movers, found.leaders

    def _judge(self, which: Indices, points: Points, movers: Indices, lams: Floats) -> None:
        """`points` are those of the fits `which`, fit after fit."""
        plan, table, fits, before = self._plan, points.table, self.fits[which], self.now.take(which)
        first = table["fit"].searchsorted(which)
        counts = np.concatenate([first[1:], [len(table)]]) - first
        owner = np.arange(len(which)).repeat(counts)
        place = np.arange(len(table)) - first[owner]
        done = table["wanted"] & ((table["optimality"] <= plan.tolerance) | (table["status"] == SEPARABLE))
        repeated = before.table["wanted"] & (before.table["lam"] == table["lam"][first])
        idle = ~done[first] & repeated & ~(table["objective"][first] < before.table["objective"])
        fits["idle_scans"] = np.where(idle, fits["idle_scans"] + 1, 0)
        stalled = first[fits["idle_scans"] >= _PATIENCE]
        table["status"][stalled], done[stalled], fits["idle_scans"][owner[stalled]] = STALLED, True, 0
        leading = np.minimum.reduceat(np.where(done, counts[owner], place), first)
        fits["attempts"] = np.where(leading, 0, fits["attempts"] + table["wanted"][first])
        resume = first + np.minimum(leading, counts - 1)
        now = points.take(resume)
        for k in (
            (fits["count"] + leading * ~fits["careful"] < len(lams)).nonzero()[0].tolist()
            if not plan.takes_all
            else ()
        ):
            fit, last, given_up = (
                fits[k],
                table[first[k] + counts[k] - 1],
                np.arange(resume[k] + 1, first[k] + counts[k]),
            )
            # The T rule: while movers are left waiting, the intake doubles, so none waits for long.
            offered, waiting = len(self.candidates[which[k]]), 0 if leading[k] else movers[first[k]]
            fit["admitted_movers"] = min(max(2 * fit["admitted_movers"], offered), waiting) * (
                waiting > offered
            )
            # Few rows let wrong columns stand in for missing ones, and at a small λ they never leave. So
            # where a working set runs out far above the λ asked for, the fit starts over with more scans.
            crowded = last["lam"] > 8 * lams[0] and 4 * last["size"] > plan.problem.matrix.shape[0]
            if crowded and not (plan.convex or fit["careful"] or len(plan.goal.lams) > 1):
                fit["careful"], given_up = True, np.append(resume[k], given_up)
                now = now.put(np.array([k]), before.take(np.array([k])))
            if len(given_up):  # what those points used is likely to be wanted again
                used = np.unique(plan.problem.grouping.groups_of(points.take(given_up).support))
                merged = np.concatenate([used, self.candidates[which[k]]])
                self.candidates[which[k]] = merged[np.sort(np.unique(merged, return_index=True)[1])]
        self.fits[which], self.now = fits, self.now.put(which, now)
        targets = lams[np.minimum(fits["count"][owner] + place, len(lams) - 1)]
        self._accept(points.take(((place < leading[owner]) & (table["lam"] == targets)).nonzero()[0]))

    def _accept(self, points: Points) -> None:
        if len(fits := points.table["fit"]):
            self.fits["count"] += np.bincount(fits, minlength=len(self.fits))
            each = self._plan.fits_each
            self.accepted.append(points.without_entries(fits % each > 0) if each > 1 else points)
