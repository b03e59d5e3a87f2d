"""After a scan: which of the points reached are accepted, and from where each fit goes on."""

from typing import NamedTuple

import numpy as np

from bpiree_dist.methods.working_set import sizes
from bpiree_dist.methods.working_set.plan import Plan
from bpiree_dist.methods.working_set.points import SEPARABLE, STALLED, Points
from bpiree_dist.model.arrays import Array, Floats, Indices

_PATIENCE = 2  # scans in a row that may pass without F falling


class Verdict(NamedTuple):
    accepted: Points
    now: Points
    """Where each fit goes on."""
    given_up: dict[int, tuple[int, Indices]]
    """By fit: how many violators hold it up, and the groups that its discarded points used."""


def judge(
    plan: Plan,
    fits: Array,
    before: Points,
    points: Points,
    violators: Indices,
    is_held: Array,
    offered: list[int],
    lams: Floats,
) -> Verdict:
    """Accept each fit's leading points that are at rest, and let it go on from the first that is not.

    The fits set out from `before`, and `points` come fit after fit. The state in `fits` is updated.
    `violators` counts the groups that would leave zero at each point, and `offered` each fit's candidates.
    A point that `is_held` is to be searched again, though it may be at rest.
    """
    table = points.table
    which = before.table["fit"]
    first = table["fit"].searchsorted(which)  # of each fit's points
    ends = np.concatenate([first[1:], [len(table)]])
    counts = ends - first
    owner = np.arange(len(which)).repeat(counts)  # each point's position in `fits`
    place = np.arange(len(table)) - first[owner]  # among its fit's points

    is_optimal = table["optimality"] <= plan.tolerance
    at_rest = table["wanted"] & (is_optimal | (table["status"] == SEPARABLE))
    stalled = first[_find_stalls(fits, before.table, table, first, at_rest)]
    table["status"][stalled] = STALLED
    # A careful fit also rests at stages on the way, which are no answers.
    is_answer = table["lam"] == lams[np.minimum(fits["count"][owner] + place, len(lams) - 1)]
    if plan.goal.target is not None:
        is_answer = table["on_target"]
    at_rest &= ~(is_held & is_answer & is_optimal)
    at_rest[stalled] = True

    leading = np.minimum.reduceat(np.where(at_rest, counts[owner], place), first)  # how many are at rest
    fits["attempts"] = np.where(leading, 0, fits["attempts"] + table["wanted"][first])
    resume = first + np.minimum(leading, counts - 1)
    now = points.take(resume)

    given_up = {}
    if not plan.takes_all:
        goes_on = fits["count"] + leading * ~fits["careful"] < len(lams)
        for k in goes_on.nonzero()[0].tolist():
            fit = fits[k]
            _admit(fit, offered[k], waiting=0 if leading[k] else violators[first[k]])
            first_discarded = resume[k] + 1
            if not fit["careful"] and _needs_care(plan, table[ends[k] - 1], lams):
                fit["careful"] = True
                own = np.array([k])
                now = now.put(own, before.take(own))
                first_discarded = resume[k]
            if first_discarded < ends[k]:
                discarded = points.take(np.arange(first_discarded, ends[k]))
                used = plan.problem.grouping.groups_of(discarded.support)
                given_up[int(which[k])] = int(violators[resume[k]]), used

    is_accepted = (place < leading[owner]) & is_answer
    return Verdict(points.take(is_accepted.nonzero()[0]), now, given_up)


def _find_stalls(fits: Array, before: Array, table: Array, first: Indices, at_rest: Array) -> Array:
    """Count the scans in a row at which F has not fallen, and flag the fits that have had too many."""
    same_lam = before["wanted"] & (before["lam"] == table["lam"][first])
    has_fallen = table["objective"][first] < before["objective"]
    is_idle = ~at_rest[first] & same_lam & ~has_fallen
    fits["idle_scans"] = np.where(is_idle, fits["idle_scans"] + 1, 0)
    has_stalled = fits["idle_scans"] >= _PATIENCE
    fits["idle_scans"][has_stalled] = 0
    return has_stalled


def _admit(fit: Array, offered: int, waiting: int) -> None:
    """The T rule: while violators are left waiting, the candidates double, so none waits for long."""
    if waiting > offered:
        doubled = max(2 * fit["least_candidates"], offered)
        fit["least_candidates"] = min(doubled, waiting)
    else:
        fit["least_candidates"] = 0


def _needs_care(plan: Plan, last: Array, lams: Floats) -> bool:
    """Few rows let wrong columns stand in for missing ones, and once in they seldom leave.

    The fit then starts over, and scans check its stages. A path's points are checked anyway.
    """
    if plan.convex or len(plan.goal.lams) > 1:
        return False
    is_early = last["lam"] > 8 * lams[0] and not last["on_target"]
    ran_out_early = is_early and 4 * last["size"] > plan.problem.matrix.shape[0]
    return bool(ran_out_early or last["size"] > sizes.identifiable_size(plan))
