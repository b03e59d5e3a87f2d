"""A working set's columns on the coordinator, centred and scaled."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from bpiree_dist.methods.task_bands.jumps import principal_axes
from bpiree_dist.methods.working_set.column_cache import ColumnCache
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.runtime.base import Workspace


class WorkingColumns:
    """Those of some groups, group after group. Vectors and coefficients hold one task a row."""

    def __init__(self, workspace: Workspace, groups: Indices, room: int) -> None:
        self.problem = workspace.problem
        self.groups = groups
        self.ids = self.problem.grouping.columns_of(groups)
        """The columns' numbers in A."""
        self._cache = ColumnCache(workspace, np.sort(self.ids), room)
        self._places = self._cache.places(self.ids)
        self.standardisation = self._cache.standardise(groups, 0)
        self._columns = self.standardisation.columns(self._cache.design, self._places, self._cache.runner)

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def bytes_read(self) -> int:
        return self._cache.bytes_read

    @cached_property
    def gram(self) -> Floats:
        return self._columns.gram(self.problem.weights())

    @cached_property
    def largest_norm(self) -> float:
        """A unit of curvature, in which sensitivities stay within the range of float64."""
        return float(self.standardisation.norm.max()) or 1.0

    @cached_property
    def axes(self) -> tuple[Floats, Floats]:
        """The curvature along each group's principal axes, and those as a block-diagonal matrix."""
        curvatures = np.empty(len(self))
        axes = np.zeros((len(self), len(self)))
        for start, stop in pairwise(self.standardisation.starts.tolist()):
            own = slice(start, stop)
            curvatures[own], axes[own, own] = principal_axes(self.gram[own, own])
        return curvatures, axes

    def correlate(self, vectors: Floats) -> Floats:
        """Their products with the columns, under the row weights."""
        weighted = vectors * self.problem.weights()
        products = self._cache.design.py_correlate(self._places, self.standardisation.centre, weighted)
        return products * self.standardisation.unit

    def predict(self, x: Floats) -> Floats:
        used = np.flatnonzero(x.any(axis=0))
        return self._columns.predict(used, np.ascontiguousarray(x[:, used]))

    def by_group(self, values: Floats) -> Floats:
        """Sums over each group's columns."""
        return np.add.reduceat(values, self.standardisation.starts[:-1])

    def by_column(self, values: Array) -> Array:
        """Each group's value, for each of its columns."""
        return values.repeat(np.diff(self.standardisation.starts))
