"""Points of a run in bands. Each holds the sizes of its rows, from which X is made when it is wanted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bpiree_dist.methods.base import Snapshot
from bpiree_dist.model.arrays import Array, Floats, Indices


class Sizes(NamedTuple):
    """Of some groups of rows, standardised. The others are zero."""

    groups: Indices
    """Ascending."""
    values: Floats

    @classmethod
    def nonzero(cls, groups: Indices, values: Floats) -> Sizes:
        return cls(groups[values > 0], values[values > 0])

    def on(self, groups: Indices) -> Floats:
        """For a working set."""
        values = np.zeros(len(groups))
        values[np.isin(groups, self.groups)] = self.values[np.isin(self.groups, groups)]
        return values

    def largest_first(self) -> Indices:
        return self.groups[np.argsort(-self.values, kind="stable")]


NO_SIZES = Sizes(np.empty(0, np.int64), np.empty(0))


class Point(NamedTuple):
    """X is what the ridge regressions give at these sizes and this λ. A scan has measured the rest."""

    sizes: Sizes
    lam: float
    loss: float
    objective: float
    """Less any penalty on zero."""
    optimality: float
    n_features: int
    """That it uses."""
    status: int = 0
    """A position in STATUSES."""


def save_points(points: Sequence[Point]) -> dict[str, Array]:
    return {
        "bands.points": np.array([point[1:] for point in points], float),
        "bands.counts": np.array([len(point.sizes.groups) for point in points]),
        "bands.groups": np.concatenate([point.sizes.groups for point in points]),
        "bands.sizes": np.concatenate([point.sizes.values for point in points]),
    }


def load_points(snapshot: Snapshot) -> list[Point]:
    cuts = snapshot["bands.counts"].cumsum()[:-1]
    groups = np.split(snapshot["bands.groups"], cuts)
    values = np.split(snapshot["bands.sizes"], cuts)
    each = map(Sizes, groups, values, strict=True)
    rows = snapshot["bands.points"].tolist()
    return [
        Point(sizes, lam, loss, objective, optimality, int(n_features), int(status))
        for sizes, (lam, loss, objective, optimality, n_features, status) in zip(each, rows, strict=True)
    ]
