"""The search on all of A, as the coordinator sees it.

A scan lists the rivals of each fit's support, and the next working set takes them in. A point is *held* back
from being an answer while the search there has yet to see its rivals.
"""

from collections.abc import Sequence

import numpy as np

from bpiree_dist.core.scan import ranked
from bpiree_dist.methods.working_set.job import Assignment
from bpiree_dist.methods.working_set.plan import Plan
from bpiree_dist.methods.working_set.supports import KEPT_RIVALS, Priced, Support
from bpiree_dist.model.arrays import Array, Indices, in_order_once

_WORTH_A_PASS = 1e-3  # the share of F that a search must gain, for another to follow


class Rivals:
    """Of the fits of one batch, whose state in `fits` it updates."""

    def __init__(self, plan: Plan, fits: Array) -> None:
        self._plan = plan
        self._fits = fits
        self._fits["rivals_lam"] = np.inf
        self.groups = [np.empty(0, np.int64)] * len(fits)
        """Each fit's, the latest and best first."""

    def take(
        self,
        jobs: Sequence[Assignment],
        table: Array,
        supports: dict[int, Support],
        keys: dict[int, Indices],
        last_lam: float,
    ) -> Array:
        """Keep the rivals that a scan found at the points of these jobs. Flags the points that are held."""
        is_held = np.zeros(len(table), bool)
        for job in jobs:
            if job.groups is None or job.is_whole or not job.stages["effort"].any():
                continue
            index = int(job.start.table["fit"][0])
            own = np.flatnonzero(table["fit"] == index)
            sizes = table["size"][own]
            is_held[own] = (sizes > job.largest_searched) & (sizes <= self._plan.largest_answer)
            places = [place for place in own[::-1].tolist() if place in supports]
            if not places:
                continue
            is_priced = any(isinstance(supports[place], Priced) for place in places)
            earlier = [self.groups[index], job.groups] if is_priced else []
            self.groups[index] = _joined([keys[place] for place in places], earlier)
            promising = np.concatenate([supports[place].promising(keys[place]) for place in places])
            if not np.isin(promising, job.groups).all():
                is_held[own] |= self._await_search(table[own], index, job.start.table[0], last_lam)
            self._fits["rivals_lam"][index] = min(self._fits["rivals_lam"][index], table["lam"][places[0]])
        return is_held

    def await_violators(
        self, jobs: Sequence[Assignment], table: Array, violators: Indices, candidates: list[Indices]
    ) -> Array:
        """Flag the capped points at which some block would enter that their working set did not offer."""
        is_held = np.zeros(len(table), bool)
        offered = {int(job.start.table["fit"][0]): job.groups for job in jobs}
        for place in np.flatnonzero(table["is_capped"] & table["on_target"]).tolist():
            index = int(table["fit"][place])
            groups = offered[index]
            if groups is not None and self._fits["attempts"][index] + 1 < self._plan.most_searches:
                is_held[place] = not np.isin(candidates[index][: violators[place]], groups).all()
        return is_held

    def _await_search(self, table: Array, index: int, before: Array, last_lam: float) -> Array:
        """Flag the points of a fit that has new rivals, and had set out from the point `before`.

        Along a path, it is enough that the rivals of some point as far down were known. At the last λ the
        search goes on for as long as it pays.
        """
        fit = self._fits[index]
        if fit["attempts"] + 1 >= self._plan.most_searches:
            return np.zeros(len(table), bool)
        is_last = (table["lam"] == last_lam) | table["on_target"]
        if before["wanted"]:
            gain = before["objective"] - table["objective"]
            left = np.fmin(table["objective"] - fit["floor"], fit["excess"])
            is_last &= (gain > _WORTH_A_PASS * left) | (table["lam"] != before["lam"])
        return is_last | (table["lam"] < fit["rivals_lam"])


def _joined(rankings: list[Indices], earlier: list[Indices]) -> Indices:
    """The best of each heap first, then the next best, and at last some of the earlier groups."""
    found = np.concatenate([ranked(keys).T.ravel() for keys in rankings])
    found = in_order_once(found[found >= 0])
    return in_order_once(np.concatenate([found, *earlier]))[: KEPT_RIVALS * len(found)]
