"""Some columns of A in memory, whatever their storage.

A block's `design` is the core's arithmetic on it, which the default method's loops call directly. The methods
here are the few products and moments that Python needs too.

Stacks of vectors hold one vector a row: residuals are (m, n), and gradients and coefficients (m, c).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from bpiree_dist.core.designs.design import Design
from bpiree_dist.model.arrays import Floats, Indices

Parallel = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]
"""Gives [function(item) for item in items], perhaps on several threads."""


def in_turn(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """A `Parallel` of one thread."""
    return [function(item) for item in items]


class Block(ABC):
    """An n×c slab of columns, in its own dtype. All results are float64."""

    values: Any
    bytes_read: int | None = None
    """Where gathering it read more than its own bytes: how many."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @cached_property
    def design(self) -> Design:
        """The compiled arithmetic on the block's own memory, which it keeps alive as any view would."""
        return self._make_design()

    @abstractmethod
    def _make_design(self) -> Design: ...

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "design"}

    def correlate(self, vectors: Floats) -> Floats:
        """vectors @ A, from (m, n) to (m, c)."""
        return self.design.py_correlate(None, None, vectors)

    def combine(self, coefficients: Floats) -> Floats:
        """coefficients @ A.T, from (m, c) to (m, n)."""
        return self.design.py_combine(None, None, coefficients)

    def moments(self, weights: Floats | None) -> tuple[Floats, Floats]:
        """Each column's weighted mean μ, and its spread Σ wᵢ(aᵢ − μ)²."""
        return self.moments_at(np.arange(self.shape[1]), weights)

    def moments_at(self, indices: Indices, weights: Floats | None) -> tuple[Floats, Floats]:
        """The moments of these columns."""
        weights = np.ones(self.shape[0]) if weights is None else weights
        mean, spread, _ = self.design.py_survey(indices, weights, weights)
        return mean, spread

    @abstractmethod
    def take(self, indices: Indices) -> Block:
        """A copy of these columns."""

    @abstractmethod
    def dense(self) -> Floats:
        """The values as an (n, c) array, which must not be written to."""

    @abstractmethod
    def first_nonfinite(self) -> tuple[int, int, float] | None:
        """The row, column and value of a NaN or an infinity, if there is one."""
