"""The coordinator's side of a subproblem: which fits go together, on which working set and stages of λ."""

import math
from typing import NamedTuple

import numpy as np

from bpiree_dist.core.continuation import STAGE
from bpiree_dist.core.search import Effort
from bpiree_dist.methods.working_set import sizes
from bpiree_dist.methods.working_set.fits import Datafits, SparseDatafits, exact_losses, saturated_losses
from bpiree_dist.methods.working_set.job import Assignment
from bpiree_dist.methods.working_set.plan import Plan
from bpiree_dist.methods.working_set.points import Points
from bpiree_dist.methods.working_set.stages import Stage, stages_down, stages_to_target
from bpiree_dist.model.allowed import Allowed
from bpiree_dist.model.arrays import Array, Floats, Indices, in_order_once
from bpiree_dist.model.grouping import Grouping
from bpiree_dist.model.problem import Problem, Target

_NONE = np.empty(0, np.int64)


def _weakest(groups: Indices, candidates: Indices, grouping: Grouping, support: Indices) -> Indices | None:
    """The places in the working set of the last eighth of its candidates, unless it is all of A."""
    taken = candidates[np.isin(candidates, groups) & ~np.isin(candidates, grouping.groups_of(support))]
    if len(groups) > 0.9 * grouping.count or len(taken) < 8:
        return None
    return groups.searchsorted(taken[-(len(taken) // 8) :])


def _interleaved(first: Indices, second: Indices) -> Indices:
    """Two rankings by turns, since a tight budget takes only the head."""
    if not len(second):
        return first
    turns = np.concatenate([np.arange(len(first)), np.arange(len(second))])
    return in_order_once(np.concatenate([first, second])[turns.argsort(kind="stable")])


def _to_beat(plan: Plan, job: Assignment) -> float:
    """See `Assignment`."""
    start = job.start.table[0]
    is_at_rest = start["wanted"] and start["optimality"] <= plan.tolerance
    keeps_lam = plan.goal.target is None or start["is_capped"]  # F at another λ could not be compared
    if is_at_rest and keeps_lam and len(job.stages) == 1 and job.stages["lam"][0] == start["lam"]:
        return float(start["objective"] - plan.tolerance * job.scales[0] ** 2)
    return np.inf


def _allowed_groups(problem: Problem, allowed: Allowed) -> tuple[Indices, Allowed | None]:
    """The working set of one fit, with the covariates; and its mask, unless it may use all of that."""
    columns = np.concatenate([allowed.columns, np.arange(problem.n_features, problem.matrix.shape[1])])
    if not len(columns):
        return np.zeros(1, np.int64), allowed  # a subproblem needs a column
    if problem.groups is None and len(allowed.lengths) == 1:
        return columns, None
    return np.unique(problem.grouping.groups_of(columns)), allowed


class Assigner(NamedTuple):
    """Makes the assignments of a batch whose fits stand at `now`."""

    plan: Plan
    datafits: Datafits | SparseDatafits
    fits: Array
    now: Points
    first_task: int
    lam_shares: Floats

    def allowed(self, fits: Indices) -> Allowed | None:
        """Of each fit's tasks in turn."""
        plan = self.plan
        if plan.response.allowed is None:
            return None
        firsts = self.first_task + fits // plan.fits_each * plan.joint_tasks
        return plan.response.allowed.of((firsts[:, None] + np.arange(plan.joint_tasks)).ravel())

    def without_penalty(self, which: Indices, is_whole: bool) -> list[Assignment]:
        """Fit the intercepts and the columns that have no penalty. On whole working sets, find λ_max too."""
        stages = [Stage(np.inf, True, Effort.PLAIN)]
        if is_whole:
            return [self._assign(stack, None, stages, 1e-5) for stack in self._stacks(which)]
        free = sizes.working_set(self.plan, _NONE, _NONE, waiting=0, jobs=1)
        return [self._assign(fit, free, stages, 1e-5) for fit in which[:, None]]

    def onward(
        self,
        which: Indices,
        lams: Floats,
        candidates: list[Indices],
        rivals: list[Indices],
        stops_saturated: bool,
    ) -> list[Assignment]:
        """Go down the values of λ that are left."""
        plan = self.plan
        jobs = []
        for stack in self._stacks(which):
            groups = weakest = None
            if not plan.takes_all:
                fit = self.fits[stack[0]]
                support = self.now.take(stack).support
                offered = candidates[stack[0]]
                # Before a fit is taken to have stalled, no candidate is left out for the budget's sake.
                waiting = len(offered) if fit["idle_scans"] else fit["least_candidates"]
                both = _interleaved(offered, rivals[stack[0]])
                waiting += min(waiting, len(rivals[stack[0]]))
                groups = sizes.working_set(plan, support, both, waiting, len(which))
                if len(lams) > 1:
                    weakest = _weakest(groups, offered, plan.problem.grouping, support)
            job = self._assign(stack, groups, self._stages(stack[0], lams), 0.1, weakest)
            if groups is not None and job.stages["effort"].any() and job.largest_searched:
                job = job._replace(
                    support_entries=plan.support_entries,
                    lacks_rivals=not np.isin(rivals[stack[0]], groups).all(),
                    to_beat=_to_beat(plan, job),
                )
            if stops_saturated:
                least = saturated_losses(self.fits[stack])
                job = job._replace(least_losses=np.where(job.start.table["loss"] >= least, least, -np.inf))
            jobs.append(job if plan.goal.target is None else self._with_target(job, stack, plan.goal.target))
        return jobs

    def _with_target(self, job: Assignment, stack: Indices, target: Target) -> Assignment:
        plan = self.plan
        own = target._replace(values=target.of(self.first_task + stack // plan.fits_each))
        job = job._replace(target=own, least_lam=plan.goal.lams[0], takes_jumps=plan.problem.hides_jumps)
        if own.keyword == "noise":
            return job
        # Classes that are all but separated would draw λ down for ever, with nothing more to enter.
        least_losses = saturated_losses if plan.problem.loss_of.can_diverge else exact_losses
        return job._replace(least_losses=least_losses(self.fits[stack]))

    def in_place(self, which: Indices, lams: Floats) -> list[Assignment]:
        """Only measure each point, at its fit's next values of λ."""
        jobs = []
        for stack in self._stacks(which):
            targets = lams[self.fits["count"][stack[0]] :][: self.plan.lookahead]
            if self.plan.goal.target is not None:
                targets = np.minimum(self.now.table["lam"][stack[:1]], 1.0)
            stages = [Stage(lam, True, Effort.PLAIN) for lam in targets.tolist()]
            groups = None
            if not self.plan.takes_all:
                groups = sizes.working_set(self.plan, self.now.take(stack).support, _NONE, waiting=0, jobs=1)
            job = self._assign(stack, groups, stages, 1.0)
            jobs.append(job._replace(largest_support=-1))
        return jobs

    def _stages(self, index: int, lams: Floats) -> list[Stage]:
        """From where this fit stands to as many of its next values of λ as one subproblem takes on."""
        plan = self.plan
        fit = self.fits[index]
        now = self.now.table[index]
        if plan.goal.target is not None:
            return stages_to_target(plan, now, self._effort(fit), fit["careful"])
        targets = lams[fit["count"] :][: plan.lookahead]
        if index % plan.fits_each and now["size"] > plan.largest_answer:  # the path may well end here
            targets = targets[: max(self.fits["count"][index - index % plan.fits_each] - fit["count"], 1)]
        stages = stages_down(plan, now["lam"], targets, self._effort(fit), fit["careful"])
        if fit["careful"] and now["lam"] > targets[0] and now["optimality"] > plan.tolerance:
            return [Stage(float(now["lam"]), True, Effort.PLAIN), *stages]  # first come to rest here
        return stages

    def _effort(self, fit: Array) -> int:
        """Where F did not fall, the search may have used up the steps."""
        is_spent = fit["idle_scans"] or fit["attempts"] >= self.plan.most_searches
        return Effort.PLAIN if is_spent else self.plan.effort

    def _stacks(self, which: Indices) -> list[Indices]:
        """Fits go together where they share a Gram matrix and stand at the same place in the continuation."""
        if self.plan.stack == 1 or len(which) == 1:
            return list(which[:, None])
        now = self.now.table[which]
        progress = (self.fits[name][which] for name in ("count", "attempts", "idle_scans"))
        keys = np.array([self.datafits.weightings[which], now["lam"], now["on_target"], *progress])
        order = np.lexsort(keys)
        differs = (np.diff(keys[:, order]) != 0).any(axis=0)
        stacks = []
        for alike in np.split(which[order], differs.nonzero()[0] + 1):
            stacks += np.array_split(alike, math.ceil(len(alike) / self.plan.stack))
        return stacks

    def _assign(
        self,
        stack: Indices,
        groups: Indices | None,
        stages: list[Stage],
        accuracy: float,
        weakest: Indices | None = None,
    ) -> Assignment:
        """The job for these fits, whose first stands for them all. `Assignment` explains the arguments.

        Without `groups` the working set is whole.
        """
        plan = self.plan
        problem = plan.problem
        fit = self.fits[stack[0]]
        datafit, given = self.datafits.of(stack)
        start = self.now.take(stack)
        if problem.loss_of.quadratic:
            start = start._replace(intercepts=self.datafits.nulls[stack])
        largest, largest_searched = self._largest_supports(stack[0], start, groups, stages)
        is_path = len(stages) > 1 and stages[-2].wanted
        allowed = self.allowed(stack)
        is_whole = groups is None
        if is_whole and allowed and plan.takes_allowed:
            groups, allowed = _allowed_groups(problem, allowed)
        return Assignment(
            weighting=int(self.datafits.weightings[stack[0]]),
            groups=groups,
            is_whole=is_whole,
            datafit=datafit,
            allowed=allowed,
            lam_shares=self.lam_shares[stack],
            start=start,
            stages=np.array(stages, STAGE),
            scales=self.fits["scale"][stack],
            accuracy=accuracy,
            largest_support=largest,
            largest_searched=largest_searched,
            takes_jumps=problem.hides_jumps and bool(is_whole or fit["attempts"] or is_path),
            least_losses=np.full(len(stack), -np.inf),
            room=sizes.fixed_room(plan, groups, largest),
            given=given,
            weakest=weakest,
        )

    def _largest_supports(
        self, index: int, start: Points, groups: Indices | None, stages: list[Stage]
    ) -> tuple[int, int]:
        """In columns: that at which the job ends, and that which is still worth a search."""
        plan = self.plan
        fit = self.fits[index]
        size = int(start.table["size"].max())
        ends_path = stages[0].wanted and not index % plan.fits_each
        if groups is None:
            largest = sizes.largest_support(plan, size, plan.problem.matrix.shape[1], ends_path)
            return largest, largest
        columns = int(plan.problem.grouping.starts_of(groups)[-1])
        largest = sizes.largest_support(plan, size, columns, ends_path)
        if fit["careful"]:  # a search is wasted if an earlier stage fails its scan
            return largest, largest if len(stages) == 1 else 0
        if not plan.convex and len(plan.goal.lams) == 1:  # beyond this size it will start over, with care
            largest = min(largest, sizes.identifiable_size(plan))
        is_first = not (size or fit["count"] or plan.generous)
        return largest, min(largest, columns // 8) if is_first else largest
