"""The coordinator's work on one batch of tasks: refine, scan, and judge."""

import math

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.methods.working_set.assignment import Assignment
from bpiree_dist.methods.working_set.crew import Crew
from bpiree_dist.methods.working_set.lane import Lane
from bpiree_dist.methods.working_set.plan import Plan
from bpiree_dist.methods.working_set.trail import STATUSES, join_trails, single_point
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.losses import Logistic
from bpiree_dist.model.null_fit import null_intercepts
from bpiree_dist.model.status import Status

_NO_COLUMNS = np.empty(0, np.int64)


class Batch:
    """The lanes of the tasks start:stop, task by task, each task's folds after its fit on all rows."""

    def __init__(self, plan: Plan, crew: Crew, start: int, stop: int) -> None:
        self._plan, self._crew, self.start, self.stop = plan, crew, start, stop
        problem = plan.problem
        self._responses = plan.response.tasks(start, stop)
        self.offsets = np.zeros(stop - start)
        """Taken out of the responses and added to the intercepts, so that a large mean costs no digits."""
        if problem.intercept and not isinstance(problem.loss, Logistic):
            self.offsets = null_intercepts(problem.loss, self._responses, problem.weights())
            self._responses -= self.offsets[:, None]
        nulls = [self._null_fit(fold) for fold in range(problem.n_folds + 1)]
        no_values = np.empty((0, plan.width))
        self.lanes = []
        for task in range(0, stop - start, plan.width):
            for fold, (intercepts, losses) in enumerate(nulls):
                loss = float(losses[task : task + plan.width].sum())
                point = single_point(_NO_COLUMNS, no_values, intercepts[task : task + plan.width], 0.0, loss)
                self.lanes.append(Lane(start + task, fold, loss, point))

    def _null_fit(self, fold: int) -> tuple[Floats, Floats]:
        problem, weights = self._plan.problem, self._plan.problem.weights(fold)
        intercepts = np.zeros(len(self._responses))
        if problem.intercept:
            intercepts = null_intercepts(problem.loss, self._responses, weights)
        with np.errstate(over="ignore", invalid="ignore"):
            losses = (problem.loss.value(intercepts[:, None], self._responses) * weights).sum(axis=1)
        if not math.isfinite(losses.sum()):
            raise InputError("the loss of B overflows; rescale B")
        if losses.min() < 1e-280 and 0 < np.abs(self._responses[losses < 1e-280]).max() < 1e-140:
            raise InputError("the loss of B underflows; rescale B")
        return intercepts, losses

    def responses(self, lane: Lane) -> Floats:
        return self._responses[lane.task - self.start :][: self._plan.width]

    def open(self) -> None:
        """Fit what is not penalised, and scan from there for each lane's λ_max and first candidates."""
        plan, problem = self._plan, self._plan.problem
        if len(plan.free_columns):
            jobs = [self._assignment(lane, plan.free_columns, np.zeros(1)) for lane in self.lanes]
            refined = self._crew.refine(self.lanes, jobs)
            trails, residuals = [reply.trail for reply in refined], [reply.residuals for reply in refined]
        else:
            trails, residuals = [lane.now for lane in self.lanes], []
            for lane in self.lanes:
                responses, prediction = self.responses(lane), lane.now.intercepts[0][:, None]
                residuals.append(
                    (problem.loss.derivative(prediction, responses) * problem.weights(lane.fold))[None]
                )
                lane.now.held_out[0] = problem.held_out_loss(lane.fold, prediction, responses)
        findings = self._crew.scan(self.lanes, trails, residuals, opening=True)
        for lane, trail, found in zip(self.lanes, trails, findings, strict=True):
            # Where the free columns fit exactly, what is left of the gradient is rounding error.
            exact = trail.points["loss"][0] <= 1e-26 * lane.null_loss
            lane.now, lane.lam_max, lane.candidates = trail, 0.0 if exact else found.lam_max, found.candidates
            trail.points["lam"], trail.points["wanted"] = lane.lam_max, False

    def begin(self, lams: Floats) -> None:
        """Accept the values of λ at which nothing enters, or move to the user's starting point."""
        plan, x0 = self._plan, self._plan.goal.x0
        for lane in self.lanes:
            if x0 is not None and (start := x0[:, lane.task : lane.task + plan.width].tocsr()).nnz:
                support = np.flatnonzero(np.diff(start.indptr))
                lane.now = single_point(
                    support, start[support].toarray(), lane.now.intercepts[0], 0.0, lane.null_loss
                )
            elif lams[0] >= lane.lam_max and lane.now.points["optimality"][0] <= plan.tolerance:
                trail = join_trails([lane.now] * np.count_nonzero(lams >= lane.lam_max))
                trail = trail._replace(points=trail.points.copy())
                trail.points["lam"], trail.points["wanted"] = lams[: len(trail.points)], True
                lane.accept(trail)

    def unfinished(self, count: int) -> list[Lane]:
        return [lane for lane in self.lanes if lane.count < count]

    def sweep(self, lams: Floats) -> None:
        """Refine each unfinished lane as far as its pool can take it, then check that against all of A."""
        plan, lanes = self._plan, self.unfinished(len(lams))
        jobs = [
            self._assignment(lane, plan.pool(lane, len(lanes)), lams[lane.count :][: plan.lookahead])
            for lane in lanes
        ]
        refined = self._crew.refine(lanes, jobs)
        trails = [reply.trail for reply in refined]
        findings = self._crew.scan(lanes, trails, [reply.residuals for reply in refined])
        for lane, trail, found in zip(lanes, trails, findings, strict=True):
            lane.candidates = found.candidates
            if plan.needs_care(lane, trail, lams[lane.count]):
                lane.careful = True  # and it starts over from where it stood
                lane.keep_in_pool(trail)
            else:
                lane.judge(trail, found.movers, plan.tolerance, lams[lane.count])

    def abandon(self, lams: Floats, status: Status) -> None:
        """Take each unfinished lane's current point as its answer at its next λ, and measure it there."""
        lanes = self.unfinished(len(lams))
        jobs = []
        for lane in lanes:
            lam = lams[lane.count :][:1]
            job = self._assignment(lane, lane.now.support, lam)
            jobs.append(job._replace(lams=lam, wanted=np.ones(1, bool), rounds=0))
        refined = self._crew.refine(lanes, jobs)
        trails = [reply.trail for reply in refined]
        self._crew.scan(lanes, trails, [reply.residuals for reply in refined])
        for lane, trail in zip(lanes, trails, strict=True):
            if trail.points["optimality"][0] > self._plan.tolerance:
                trail.points["status"] = STATUSES.index(status)
            lane.accept(trail)

    def _assignment(self, lane: Lane, pool: Indices, targets: Floats) -> Assignment:
        return self._plan.assignment(lane, self.responses(lane), pool, targets)
