"""After a scan: which of the points reached are accepted, and from where each fit goes on."""

from typing import NamedTuple

import numpy as np

from bpiree_dist.methods.working_set.plan import Plan
from bpiree_dist.methods.working_set.points import SEPARABLE, STALLED, Points
from bpiree_dist.model.arrays import Array, Floats, Indices

_PATIENCE = 2  # scans in a row that may pass without F falling


class Verdict(NamedTuple):
    accepted: Points
    now: Points
    """Where each fit goes on."""
    given_up: dict[int, tuple[int, Indices]]
    """By fit: how many movers hold it up, and the groups that its discarded points used."""


def judge(
    plan: Plan, fits: Array, before: Points, points: Points, movers: Indices, offered: list[int], lams: Floats
) -> Verdict:
    """The fits set out from `before`, and `points` come fit after fit. The state in `fits` is updated.

    `movers` counts the groups that would leave zero at each point, and `offered` each fit's candidates.
    """
    table, which = points.table, before.table["fit"]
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
    now, given_up = points.take(resume), {}
    goes_on = fits["count"] + leading * ~fits["careful"] < len(lams)
    for k in () if plan.takes_all else goes_on.nonzero()[0].tolist():
        fit, end = fits[k], first[k] + counts[k]
        _admit(fit, offered[k], 0 if leading[k] else movers[first[k]])
        if starts_over := not fit["careful"] and _ran_out_early(plan, table[end - 1], lams):
            fit["careful"], now = True, now.put(np.array([k]), before.take(np.array([k])))
        if len(discarded := np.arange(resume[k] + (not starts_over), end)):
            used = plan.problem.grouping.groups_of(points.take(discarded).support)
            given_up[int(which[k])] = int(movers[resume[k]]), used
    targets = lams[np.minimum(fits["count"][owner] + place, len(lams) - 1)]
    accepted = ((place < leading[owner]) & (table["lam"] == targets)).nonzero()[0]
    return Verdict(points.take(accepted), now, given_up)


def _admit(fit: Array, offered: int, waiting: int) -> None:
    """The T rule: while movers are left waiting, the intake doubles, so none waits for long."""
    fit["admitted_movers"] = (
        min(max(2 * fit["admitted_movers"], offered), waiting) if waiting > offered else 0
    )


def _ran_out_early(plan: Plan, last: Array, lams: Floats) -> bool:
    """Few rows let wrong columns stand in for missing ones, and at a small λ they never leave.

    So where a working set runs out far above the λ asked for, the fit starts over with more scans.
    """
    is_crowded = last["lam"] > 8 * lams[0] and 4 * last["size"] > plan.problem.matrix.shape[0]
    return bool(is_crowded) and not plan.convex and len(plan.goal.lams) == 1
