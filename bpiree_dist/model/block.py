"""The interface to some columns of A in memory, and to the arithmetic on them.

Stacks of vectors hold one vector a row: residuals are (m, n), and gradients and coefficients (m, c).

Methods that take `indices` work on those columns, in any order and with repeats, without a copy of them all.
`centre` has a value for each index, and a large one costs no digits. Large work goes to `parallel`, in pieces
that do not depend on the number of threads.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from bpiree_dist.core.designs.design import Design
from bpiree_dist.core.runner import Runner
from bpiree_dist.model.arrays import Array, Floats, Indices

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

    def correlate_bytes(self, vectors: Array) -> Floats:
        """The same for int8 vectors, exact where each has an entry of ±127. Genotypes gain by it."""
        return self.design.py_correlate(None, None, vectors, digits=1)

    def combine(self, coefficients: Floats) -> Floats:
        """coefficients @ A.T, from (m, c) to (m, n)."""
        return self.design.py_combine(None, None, coefficients)

    def survey(self, weights: Floats, vector: Floats) -> tuple[Floats, Floats, Floats]:
        """The moments and vector @ A, from one reading of the block."""
        mean, spread, products = self.design.py_survey(None, weights, vector)
        return mean, spread, products

    def moments(self, weights: Floats | None) -> tuple[Floats, Floats]:
        """Each column's weighted mean μ, and its spread Σ wᵢ(aᵢ − μ)²."""
        return self.moments_at(np.arange(self.shape[1]), weights)

    def moments_at(self, indices: Indices, weights: Floats | None) -> tuple[Floats, Floats]:
        """The moments of these columns."""
        weights = np.ones(self.shape[0]) if weights is None else weights
        mean, spread, _ = self.design.py_survey(indices, weights, weights)
        return mean, spread

    def power_sums(self, vectors: Floats, centre: Floats, highest: int = 3) -> Floats:
        """Over the rows, with d = a − centre: Σ v·d, Σ v·d² and Σ v·|d|³, as (highest, m, c).

        `highest` is 2 or 3.
        """
        return self.design.py_power_sums(None, centre, vectors, highest)

    def correlate_at(self, indices: Indices, centre: Floats, vectors: Floats, parallel: Parallel) -> Floats:
        """vectors @ (A[:, indices] − centre)."""
        return self.design.py_correlate(indices, centre, vectors, runner=Runner(parallel))

    def combine_at(
        self, indices: Indices, centre: Floats, coefficients: Floats, parallel: Parallel
    ) -> Floats:
        """coefficients @ (A[:, indices] − centre).T, as a new array."""
        return self.design.py_combine(indices, centre, coefficients, Runner(parallel))

    def cross(
        self,
        indices: Indices,
        centre: Floats,
        weights: Floats,
        out: Floats,
        start: int,
        exact: bool,
        parallel: Parallel,
    ) -> None:
        """Grow the Gram matrix of A[:, indices] − centre under row weights ≥ 0.

        It fills the rows and the columns `start:` of `out`. Unless `exact`, the weights may be rounded by
        about 1%, always in the same way, and the sums may have single precision.
        """
        runner = Runner(parallel)
        old = indices[:start], centre[:start]
        new = indices[start:], centre[start:]
        self.design.py_gram(*new, weights, exact, runner, out[start:, start:])
        out[:start, start:] = self.design.py_cross(*new, *old, weights, exact, runner, out[start:, :start]).T

    @abstractmethod
    def take(self, indices: Indices) -> "Block":
        """A copy of these columns."""

    @abstractmethod
    def dense(self) -> Floats:
        """The values as an (n, c) array, which must not be written to."""

    @abstractmethod
    def first_nonfinite(self) -> tuple[int, int, float] | None:
        """The row, column and value of a NaN or an infinity, if there is one."""
