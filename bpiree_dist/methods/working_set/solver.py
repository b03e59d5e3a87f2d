"""What the route asks of the loops below it."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.methods.working_set.columns import Columns
from bpiree_dist.methods.working_set.hessian import Shape
from bpiree_dist.methods.working_set.quadratic.problem import Moves, Term, block_sizes
from bpiree_dist.model.arrays import Array, Floats, Indices


class Iterate(NamedTuple):
    """A point of each problem of a stack."""

    x: Floats
    """(problems, width, columns)."""
    objective: Floats
    at_rest: Array

    def take(self, problems: Indices) -> "Iterate":
        return self if len(problems) == len(self.x) else Iterate(*(part[problems] for part in self))

    def put(self, problems: Indices, other: "Iterate") -> "Iterate":
        """This with some problems replaced. It may reuse this one's arrays."""
        if len(problems) == len(self.x):
            return other
        for mine, theirs in zip(self, other, strict=True):
            mine[problems] = theirs
        return self


class Solver(ABC):
    """Minimises F over a working set, for a stack of independent problems."""

    columns: Columns
    datafit: Datafit
    """With a leading axis for the problems."""
    shape: Shape
    alone = True
    """Whether it is never in a stack. One that may be decides nothing by the stack, so that cannot matter."""
    curvature = 1.0
    """The loss's mean second derivative, where it was last taken."""

    def sizes(self, x: Floats) -> Floats:
        """(problems, blocks)."""
        return block_sizes(self.shape.by_block(x), self.columns.frame.starts).reshape(len(x), -1)

    def per_block(self, by_group: Floats) -> Floats:
        return by_group if self.shape.joined else np.tile(by_group, self.shape.width)

    @abstractmethod
    def descend(self, x: Floats, term: Term, tolerance: Floats, ceiling: Floats | None = None) -> Iterate:
        """To a point at which no block would move by more than the tolerance. x may be overwritten.

        With a `ceiling` only the support moves, and the descent may give up once F cannot fall below it.
        """

    @abstractmethod
    def gradient(self, x: Floats) -> Floats: ...

    @abstractmethod
    def price_moves(self, x: Floats, term: Term) -> Moves: ...

    @abstractmethod
    def stepped(self) -> Indices:
        """The groups that have taken a step of their own, in order, where these are recorded."""

    @abstractmethod
    def on(self, groups: Indices) -> "Solver":
        """The same problems on some of the groups, ascending, whose Gram matrix fits the budget."""

    def products(self, positions: Indices) -> Floats:
        """These rows of the columns' Gram matrix."""
        return self.columns.correlate(self.columns.dense(positions) * self.datafit.weights)

    def take(self, problems: Indices) -> "Solver":
        return self
