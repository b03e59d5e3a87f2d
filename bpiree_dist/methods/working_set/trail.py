"""The points that one lane has reached, in arrays that are cheap to send and to save."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.status import Status

POINT = np.dtype(
    [
        ("lam", "f8"),
        ("wanted", "?"),  # a λ that was asked for, not a stage on the way to one
        ("loss", "f8"),
        ("objective", "f8"),
        ("optimality", "f8"),
        ("status", "i8"),  # a position in STATUSES
        ("size", "i8"),
    ]
)
# Ordered so that the status of several lanes is the largest of theirs.
STATUSES = (Status.CONVERGED, Status.STALLED, Status.SEPARABLE, Status.MAX_SWEEPS, Status.STOPPED)


class Trail(NamedTuple):
    """Points in order of falling λ, in the units of A. A lane's width is 1, or t under `Rows`."""

    points: Array
    intercepts: Floats
    """(points, width)."""
    held_out: Floats
    """(points, width): a fold's mean loss on the rows that it left out."""
    support: Indices
    """Each point's nonzero columns, ascending, one point after another."""
    values: Floats
    """(len(support), width)."""

    def part(self, start: int, stop: int) -> "Trail":
        if start == 0 and stop >= len(self.points):
            return self
        sizes = self.points["size"]
        entries = slice(sizes[:start].sum(), sizes[:stop].sum())
        rows = slice(start, stop)
        return Trail(
            self.points[rows],
            self.intercepts[rows],
            self.held_out[rows],
            self.support[entries],
            self.values[entries],
        )

    def without_entries(self) -> "Trail":
        points = self.points.copy()
        points["size"] = 0
        return Trail(points, self.intercepts, self.held_out, self.support[:0].copy(), self.values[:0].copy())


def single_point(support: Indices, values: Floats, intercept: Floats, lam: float, loss: float) -> Trail:
    points = np.array([(lam, False, loss, loss, np.inf, 0, len(support))], POINT)
    return Trail(points, intercept[None], np.zeros((1, len(intercept))), support, values)


def join_trails(trails: Sequence[Trail]) -> Trail:
    if len(trails) == 1:
        return trails[0]
    points, *rest = zip(*trails, strict=True)
    return Trail(join_records(points), *(np.concatenate(arrays) for arrays in rest))


def join_records(arrays: Sequence[Array]) -> Array:
    """Concatenate record arrays of one dtype, without NumPy's slow comparison of their fields."""
    if len(arrays) == 1:
        return arrays[0]
    return np.frombuffer(bytearray().join([array.tobytes() for array in arrays]), arrays[0].dtype)
