"""The coordinator's side of a refinement: which fits go together, on which working set and route."""

from typing import NamedTuple

import numpy as np

from bpiree_dist.core.continuation import STAGE
from bpiree_dist.core.search import Effort
from bpiree_dist.methods.working_set.fits import Datafits, saturated_losses
from bpiree_dist.methods.working_set.job import Assignment
from bpiree_dist.methods.working_set.plan import Plan, Stage
from bpiree_dist.methods.working_set.points import Points
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.grouping import Grouping

_NONE = np.empty(0, np.int64)


def _weakest(groups: Indices, candidates: Indices, grouping: Grouping, support: Indices) -> Indices | None:
    """The places in the working set of the last eighth of its candidates, unless it is all of A."""
    taken = candidates[np.isin(candidates, groups) & ~np.isin(candidates, grouping.groups_of(support))]
    if len(groups) > 0.9 * grouping.count or len(taken) < 8:
        return None
    return groups.searchsorted(taken[-(len(taken) // 8) :])


class Assigner(NamedTuple):
    """Makes the assignments of a batch whose fits stand at `now`."""

    plan: Plan
    datafits: Datafits
    fits: Array
    now: Points

    def without_penalty(self) -> list[Assignment]:
        """Fit the intercepts and the columns that have no penalty."""
        free, stages = self.plan.working_set(_NONE, _NONE, 0, 1), [Stage(0.0, True, Effort.PLAIN)]
        return [self._assign(fit, free, stages, 1e-5) for fit in np.arange(len(self.fits))[:, None]]

    def onward(
        self, which: Indices, lams: Floats, candidates: list[Indices], stops_saturated: bool
    ) -> list[Assignment]:
        """Go down the values of λ that are left."""
        plan, jobs = self.plan, []
        for stack in self._stacks(which):
            fit, groups = self.fits[stack[0]], None
            if not plan.takes_all:
                support, offered = self.now.take(stack).support, candidates[stack[0]]
                # Before a fit is taken to have stalled, no candidate is left out for the budget's sake.
                waiting = len(offered) if fit["idle_scans"] else fit["admitted_movers"]
                groups = plan.working_set(support, offered, waiting, len(which))
            job = self._assign(stack, groups, self._stages(stack[0], lams), 0.1)
            if groups is not None and len(lams) > 1:
                job = job._replace(weakest=_weakest(groups, offered, plan.problem.grouping, support))
            least = saturated_losses(self.fits[stack])
            if stops_saturated and (job.start.table["loss"] >= least).any():
                job = job._replace(least_losses=least)
            jobs.append(job)
        return jobs

    def in_place(self, which: Indices, lams: Floats) -> list[Assignment]:
        """Only measure each point, at its fit's next λ."""
        plan, jobs = self.plan, []
        for stack in self._stacks(which):
            stages = [Stage(float(lams[self.fits["count"][stack[0]]]), True, Effort.PLAIN)]
            groups = None if plan.takes_all else plan.working_set(self.now.take(stack).support, _NONE, 0, 1)
            jobs.append(self._assign(stack, groups, stages, 1.0)._replace(largest_support=-1))
        return jobs

    def _stages(self, index: int, lams: Floats) -> list[Stage]:
        plan, fit, now = self.plan, self.fits[index], self.now.table[index]
        effort = (plan.effort, plan.effort, min(plan.effort, Effort.SWAPS), Effort.PLAIN)[
            min(fit["attempts"], 3)
        ]
        # Where F did not fall, the search may have used up the steps.
        targets, effort = (
            lams[fit["count"] :][: plan.lookahead],
            Effort.PLAIN if fit["idle_scans"] else effort,
        )
        stages = plan.stages(now["lam"], targets, effort, fit["careful"])
        if fit["careful"] and now["lam"] > targets[0] and now["optimality"] > plan.tolerance:
            return [Stage(float(now["lam"]), True, Effort.PLAIN), *stages]
        return stages

    def _stacks(self, which: Indices) -> list[Indices]:
        """Fits go together where they share a Gram matrix and stand at the same place on their route."""
        if self.plan.stack == 1 or len(which) == 1:
            return list(which[:, None])
        progress = (self.fits[name][which] for name in ("count", "attempts", "idle_scans"))
        keys = np.array([self.datafits.weightings[which], self.now.table["lam"][which], *progress])
        order = np.lexsort(keys)
        alike = np.split(which[order], (np.diff(keys[:, order]) != 0).any(axis=0).nonzero()[0] + 1)
        return [stack for same in alike for stack in np.array_split(same, -(-len(same) // self.plan.stack))]

    def _assign(
        self, stack: Indices, groups: Indices | None, stages: list[Stage], accuracy: float
    ) -> Assignment:
        plan, problem, fit, start = self.plan, self.plan.problem, self.fits[stack[0]], self.now.take(stack)
        (datafit, given), size = self.datafits.of(stack), int(start.table["size"].max())
        is_whole, is_quadratic = groups is None, datafit.loss.quadratic
        columns = problem.matrix.shape[1] if groups is None else int(problem.grouping.starts_of(groups)[-1])
        largest = plan.largest_support(size, columns, stages[0].wanted and not stack[0] % plan.fits_each)
        is_first = not (is_whole or size or fit["count"] or plan.generous)
        is_path = len(stages) > 1 and stages[-2].wanted
        return Assignment(
            int(self.datafits.weightings[stack[0]]),
            groups,
            datafit,
            start._replace(intercepts=self.datafits.nulls[stack]) if is_quadratic else start,
            np.array(stages, STAGE),
            scales=self.fits["scale"][stack],
            accuracy=accuracy,
            largest_support=largest,
            largest_searched=min(largest, columns // 8) if is_first else largest,
            takes_jumps=problem.hides_jumps and bool(is_whole or fit["attempts"] or is_path),
            least_losses=np.full(len(stack), -np.inf),
            given=given,
        )
