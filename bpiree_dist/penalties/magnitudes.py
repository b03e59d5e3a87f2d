"""The convex inner function g of the penalty λ·h(g(x))."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from bpiree_dist.model.arrays import Floats


class Magnitude(ABC):
    """Subclass this for a g of your own: convex, not negative, and with a cheap prox.

    Its arguments are (columns, tasks) arrays.
    """

    @abstractmethod
    def value(self, x: Floats) -> Floats:
        """g(x), with the shape of x, or with one value a row where g joins the tasks."""

    @abstractmethod
    def prox(self, v: Floats, weight: Floats) -> Floats:
        """The x that minimises ½(x − v)² + weight·g(x). `weight` has the shape of `value`."""


@dataclass(frozen=True)
class Absolute(Magnitude):
    """g(x) = |x|."""

    def value(self, x: Floats) -> Floats:
        return np.abs(x)

    def prox(self, v: Floats, weight: Floats) -> Floats:
        return v - np.minimum(np.maximum(v, -weight), weight)


@dataclass(frozen=True)
class RowNorm(Magnitude):
    """Another magnitude, taken of each row's 2-norm."""

    inner: Magnitude

    def value(self, x: Floats) -> Floats:
        return self.inner.value(np.linalg.norm(x, axis=-1, keepdims=True))

    def prox(self, v: Floats, weight: Floats) -> Floats:
        norm = np.linalg.norm(v, axis=-1, keepdims=True)
        return v * (self.inner.prox(norm, weight) / np.where(norm > 0, norm, 1.0))
