"""Which entries of X may be nonzero."""

from dataclasses import dataclass

import numpy as np

from bpiree_dist.model.arrays import Floats, Indices, ragged


@dataclass(frozen=True)
class Allowed:
    """For each task, a list of A's columns: those that it may use, or else those that it may not.

    Covariates are always allowed, and never listed.
    """

    starts: Indices
    """Task k's list is columns[starts[k]:starts[k + 1]], which ascend."""
    columns: Indices
    lists_allowed: bool

    @property
    def lengths(self) -> Indices:
        return np.diff(self.starts)

    def of(self, tasks: Indices) -> Allowed:
        entries, starts = ragged(self.starts, tasks)
        return Allowed(starts, self.columns[entries], self.lists_allowed)

    def among(self, columns: Indices) -> Allowed:
        """On these columns alone, which it numbers by their positions."""
        order = columns.argsort(kind="stable")
        positions = order[np.minimum(columns.searchsorted(self.columns, sorter=order), len(columns) - 1)]
        is_kept = columns[positions] == self.columns
        starts = np.append(0, is_kept.cumsum())[self.starts]
        return Allowed(starts, positions[is_kept], self.lists_allowed)

    def contains(self, columns: Indices, tasks: Indices) -> np.ndarray:
        """Whether each of these entries is allowed."""
        span = int(max(columns.max(initial=0), self.columns.max(initial=0))) + 1
        listed = np.arange(len(self.lengths)).repeat(self.lengths) * span + self.columns
        return np.isin(tasks.astype(np.int64) * span + columns, listed) == self.lists_allowed

    def totals(self, values: Floats) -> Floats:
        """For each task, the sum over its allowed columns of a value that each column has."""
        tasks = np.arange(len(self.lengths)).repeat(self.lengths)
        listed = np.bincount(tasks, values[self.columns], len(self.lengths)).astype(float)
        return listed if self.lists_allowed else values.sum() - listed
