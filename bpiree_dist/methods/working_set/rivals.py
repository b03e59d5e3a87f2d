"""The search on all of A, as the coordinator sees it.

A scan lists the rivals of each fit's support, and the next working set takes them in. A point is *held* back
from being an answer while the search there has yet to see its rivals.
"""

import numpy as np

from bpiree_dist.core.scan import ranked
from bpiree_dist.methods.working_set.job import Assignment
from bpiree_dist.methods.working_set.supports import Priced, Support
from bpiree_dist.model.arrays import Array, Indices, in_order_once

_KEPT = 3  # times as many as a scan has just listed
_WORTH_A_PASS = 1e-3  # the share of the loss and the penalty


class Rivals:
    """Of the fits of one batch."""

    def __init__(self, n_fits: int) -> None:
        self.groups = [np.empty(0, np.int64)] * n_fits
        """Each fit's, the latest and best first."""

    def renew(self, fit: int, job: Assignment, supports: list[Support], rankings: list[Indices]) -> bool:
        """Take in what a scan found for these supports. Returns whether the job's working set lacked any."""
        assert job.groups is not None
        found = np.concatenate([ranked(keys).T.ravel() for keys in rankings])
        found = in_order_once(found[found >= 0])
        earlier = [self.groups[fit]]
        if any(isinstance(support, Priced) for support in supports):  # other starts thrive on variety
            earlier.append(job.groups)
        self.groups[fit] = in_order_once(np.concatenate([found, *earlier]))[: _KEPT * len(found)]
        return not np.isin(found, job.groups).all()


def held_points(table: Array, fit: Array, before: Array, last_lam: float) -> Array:
    """Flag the points of a fit that has new rivals. It set out from the point `before`.

    Along a path, it is enough that the rivals of some point as far down were known. At the last λ the search
    goes on for as long as it pays.
    """
    is_last = table["lam"] == last_lam
    if before["wanted"] and before["lam"] == last_lam:
        gain = before["objective"] - table["objective"]
        left = np.fmin(table["objective"] - fit["floor"], fit["excess"])
        is_last &= gain > _WORTH_A_PASS * left
    return is_last | (table["lam"] < fit["rivals_lam"])
