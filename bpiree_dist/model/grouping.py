"""Which columns of A share a norm."""

from dataclasses import dataclass

import numpy as np

from bpiree_dist.model.arrays import Floats, Indices, ragged


@dataclass(frozen=True)
class Grouping:
    """Without `Groups`, each column is a group of its own, and nothing of size q is held."""

    count: int
    labels: Indices | None = None
    """Each column's group. Groups are numbered in the order of their first columns."""
    members: Indices | None = None
    """The columns, group after group."""
    starts: Indices | None = None
    weights: Floats | None = None

    @classmethod
    def from_labels(cls, labels: Indices, weights: Floats) -> Grouping:
        """`labels` are positions in `weights`."""
        order = np.argsort(np.unique(labels, return_index=True)[1])
        labels = np.argsort(order)[labels]
        starts = np.append(0, np.cumsum(np.bincount(labels)))
        return cls(len(order), labels, np.argsort(labels, kind="stable"), starts, weights[order])

    def columns_of(self, groups: Indices) -> Indices:
        return (
            groups
            if self.members is None or self.starts is None
            else self.members[ragged(self.starts, groups)[0]]
        )

    def starts_of(self, groups: Indices) -> Indices:
        return np.arange(len(groups) + 1) if self.starts is None else ragged(self.starts, groups)[1]

    def groups_of(self, columns: Indices) -> Indices:
        return columns if self.labels is None else self.labels[columns]

    def places_of(self, columns: Indices) -> Indices:
        """Where these columns stand in `members`."""
        return columns if self.members is None else np.argsort(self.members)[columns]

    def span(self, start: int, stop: int) -> tuple[Indices, int]:
        """The groups that begin between these places in `members`, and the place of the first."""
        if self.starts is None:
            return np.arange(start, stop), start
        first, last = self.starts.searchsorted([start, stop])
        return np.arange(first, last), int(self.starts[first])
