"""What the route asks of the loops below it."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.methods.working_set.columns import Columns
from bpiree_dist.methods.working_set.hessian import Shape
from bpiree_dist.methods.working_set.quadratic.problem import Term, block_sizes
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

    def is_below(self, other: "Iterate", tolerance: Floats) -> Array:
        """By more than descents to this tolerance, or rounding, could account for."""
        return self.objective < other.objective - 0.1 * tolerance**2 - 1e-13 * np.abs(other.objective)

    def or_lower(self, trial: "Iterate", tolerance: Floats) -> "Iterate":
        lower = trial.is_below(self, tolerance).nonzero()[0]
        return self.put(lower, trial.take(lower)) if len(lower) else self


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
    def descend(self, x: Floats, term: Term, tolerance: Floats) -> Iterate:
        """To a point at which no block would move by more than the tolerance. x may be overwritten."""

    @abstractmethod
    def gradient(self, x: Floats) -> Floats: ...

    @abstractmethod
    def swap(self, x: Floats, term: Term, tolerance: Floats) -> Iterate:
        """Descend, and then add, drop and swap blocks for as long as that lowers F."""

    @abstractmethod
    def stepped(self) -> Indices:
        """The groups that have taken a step of their own, in order, where these are recorded."""

    @abstractmethod
    def on(self, groups: Indices) -> "Solver":
        """The same problems on some of the groups, ascending, whose Gram matrix fits the budget."""

    def products(self, positions: Indices) -> Floats:
        """These rows of the columns' Gram matrix."""
        return self.columns.correlate(self.columns.dense(positions) * self.datafit.weights)

    def measure(self, x: Floats, tolerance: Floats) -> tuple[Floats, Floats] | None:
        """The losses and gradients of many points, where these can be had without their residuals."""
        return None

    def take(self, problems: Indices) -> "Solver":
        return self
