"""The continuation in λ: the values that a fit passes, and how hard it searches at each."""

import math
from typing import NamedTuple

import numpy as np

from bpiree_dist.core.search import Effort
from bpiree_dist.methods.working_set.plan import Plan
from bpiree_dist.methods.working_set.scan import Leader
from bpiree_dist.model.arrays import Array, Floats
from bpiree_dist.model.problem import Goal, Problem

_CAREFUL_STAGES = 8  # the most that a careful fit takes between two scans
_MOST_STAGES = 60  # on the way to one target


class Stage(NamedTuple):
    lam: float
    wanted: bool
    """Whether the fit must come to rest there, or only passes it on the way."""
    effort: int
    is_near: bool = False
    """Whether the fit was on its target here, in an earlier working set."""


def relative_grid(problem: Problem, goal: Goal, leader: Leader) -> Floats:
    """Turn the shares of λ_max that were asked for into values of λ."""
    penalty = problem.compiled_penalty
    shares = np.array(goal.lams)
    if goal.by_threshold and leader.lam and len(shares) > 1 and not penalty.is_convex:
        first = penalty.lam_to_enter(leader.pull, leader.step)
        last = penalty.lam_to_enter(shares[-1] * leader.pull, leader.step)
        shares = np.geomspace(1.0, np.float32(last / first), len(shares))
    return leader.lam * shares


def stages_down(plan: Plan, lam: float, targets: Floats, effort: int, careful: bool) -> list[Stage]:
    """The targets, with stages wherever λ would fall far. A `careful` fit comes to rest at them all.

    Stages count up from their target, so that they do not depend on which fits share a batch.
    """
    ratio = _ratio(plan)
    has_rungs = Effort.STARTS <= effort < Effort.THOROUGH and len(plan.goal.lams) > 1
    stages = []
    for target in targets.tolist():
        count = 0
        if 0 < target < ratio * lam:
            fall = math.log(lam) - math.log(target)
            count = min(math.ceil(fall / -math.log(ratio) - 1e-9), _MOST_STAGES)
            stages += [Stage(target / ratio**k, careful, Effort.PLAIN) for k in range(count - 1, 0, -1)]
        if not target:
            effort = Effort.PLAIN
        is_next = count <= 1 and lam > target > 0
        had_starts = has_rungs and is_next and rung(plan.problem, lam) == rung(plan.problem, target)
        stages.append(Stage(target, True, Effort.SWAPS if had_starts else effort))
        lam = target
    return stages[:_CAREFUL_STAGES] if careful else stages


def stages_to_target(plan: Plan, now: Array, effort: int, careful: bool) -> list[Stage]:
    """From the point `now`. The homing may begin at any of them, so each has the effort."""
    if now["on_target"]:
        return [Stage(float(now["lam"]), True, effort, True)]
    stages = stages_down(plan, float(now["lam"]), np.array(plan.goal.lams), effort, careful)
    if now["lam"] >= 1.0:  # λ_max, where X = 0 may meet the target
        stages = [Stage(1.0, False, effort), *(stage for stage in stages if stage.lam < 1.0)]
    elif careful and now["optimality"] > plan.tolerance:
        stages.insert(0, Stage(float(now["lam"]), True, effort))
    return [stage._replace(wanted=careful and stage.lam < 1.0, effort=effort) for stage in stages]


def stage_above(plan: Plan, lams: Floats, targets: Floats) -> Floats:
    """Raise each λ to the nearest stage on the way to its target, unless it is past that.

    There are none on the way to 0, nor under a fixed sum, where a fit does not grow from X = 0.
    """
    lams = lams * ((targets > 0) & (plan.problem.sum_to is None))
    is_above = lams > targets
    falls = np.log(lams[is_above]) - np.log(targets[is_above])
    counts = np.minimum(np.ceil(falls / -math.log(_ratio(plan)) - 1e-9), _MOST_STAGES)
    raised = lams.copy()
    raised[is_above] = targets[is_above] / _ratio(plan) ** counts
    return raised


def _ratio(plan: Plan) -> float:
    """Of one stage's λ to the last. A convex fit takes stages only to keep its active set small."""
    if plan.problem.is_convex and plan.on_gram:
        return 0.03
    return 0.3 if plan.convex else 0.4


def rung(problem: Problem, lam: float) -> int:
    """Along a path, each rung gets fresh starts. Under other losses than the squared they cost more."""
    return math.floor(math.log(lam) / math.log(0.7 if problem.loss_of.quadratic else 0.35))
