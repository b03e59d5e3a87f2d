"""Points that fits have reached, in flat arrays that are cheap to send and to save.

A fit is one independent problem on its way down the values of λ: a task under one fold's row weights.
Where the penalty or the loss joins the tasks, a fit is all of them: its joint tasks.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bpiree_dist.model.arrays import Array, Floats, Indices, ragged

POINT = np.dtype(
    [
        ("fit", "i8"),
        ("lam", "f8"),
        ("wanted", "?"),  # a λ at which the fit must come to rest, not a stage on the way to one
        ("on_target", "?"),  # where the goal has a target: the λ at which the fit meets it, or comes nearest
        ("miss", "f8"),  # there, the core's `Target.miss`
        ("is_capped", "?"),  # more blocks would enter, but for a target's cap on their number
        ("loss", "f8"),  # without any ridge term
        ("objective", "f8"),
        ("optimality", "f8"),
        ("status", "i8"),  # a position in model.status.STATUSES
        ("size", "i8"),  # how many columns it uses
    ],
    align=True,
)
STALLED, SEPARABLE = 1, 2
_RAW = np.dtype((np.void, POINT.itemsize))  # NumPy copies these many times faster than records


class Points(NamedTuple):
    """In the units of A."""

    table: Array
    intercepts: Floats
    """(points, joint tasks)."""
    held_out: Floats
    """What `Problem.validate` gives."""
    support: Indices
    """Each point's nonzero columns, one point after another."""
    values: Floats
    """(len(support), joint tasks)."""

    @classmethod
    def at_zero(cls, fits: Indices, intercepts: Floats, held_out: Floats) -> Points:
        table = np.zeros(len(fits), POINT)
        table["fit"], table["optimality"] = fits, np.inf
        return cls(table, intercepts, held_out, fits[:0], intercepts[:0])

    @classmethod
    def join(cls, parts: Sequence[Points]) -> Points:
        if len(parts) == 1:
            return parts[0]
        tables, *rest = zip(*parts, strict=True)
        table = np.concatenate([table.view(_RAW) for table in tables]).view(POINT)
        return cls(table, *map(np.concatenate, rest))

    @property
    def owners(self) -> Indices:
        """The point to which each entry of `support` belongs."""
        return np.arange(len(self.table)).repeat(self.table["size"])

    def sizes_before(self, column: int) -> Indices:
        """How many of the columns before this one each point uses."""
        return np.bincount(self.owners[self.support < column], minlength=len(self.table))

    def take(self, points: Indices) -> Points:
        """These may share their arrays with this."""
        if len(points) == len(self.table) and (len(points) == 1 or (points[1:] > points[:-1]).all()):
            return self
        entries = ragged(np.concatenate([[0], self.table["size"].cumsum()]), points)[0]
        table = self.table.view(_RAW)[points].view(POINT)
        return Points(
            table, self.intercepts[points], self.held_out[points], self.support[entries], self.values[entries]
        )

    def put(self, points: Indices, other: Points) -> Points:
        """This with some points, ascending, replaced."""
        if len(points) == len(self.table):
            return other
        order = np.arange(len(self.table))
        order[points] = len(order) + np.arange(len(points))
        return Points.join([self, other]).take(order)

    def by_fit(self) -> Points:
        return self.take(self.table["fit"].argsort(kind="stable"))
