"""The direction in which a group of rows does best to jump, under a nonconvex penalty.

Let H be the group's Gram matrix, and Z its products with what the other groups leave of B. Among moves of one
size, the best is (H + μ)⁻¹Z for some μ ≥ 0. On H's principal axes, all that F needs of it is Z's sums of
squares over the tasks. So μ is sought on a grid, which is then halved around its best point.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bpiree_dist.model.arrays import Floats, Indices

_GRID = np.geomspace(1e-10, 1e6, 33)  # of μ, as a share of H's trace
_HALVINGS = 16  # after which F is within about 1e-10 of its least


def principal_axes(gram: Floats) -> tuple[Floats, Floats]:
    """The curvature along each, and the axes as columns."""
    curvatures, axes = np.linalg.eigh(gram)
    return np.maximum(curvatures, 0.0), axes


class Ray(NamedTuple):
    """For each group: how the loss changes from zero in the direction of (H + μ)⁻¹Z, and that move's size."""

    pull: Floats
    curvature: Floats
    size: Floats

    def fall(self, size: Floats) -> Floats:
        return size * (self.pull - 0.5 * self.curvature * size)


class Spectra(NamedTuple):
    """Of some groups, with a number for each principal axis."""

    starts: Indices
    curvatures: Floats
    squares: Floats
    """Of Z."""

    def ray(self, shifts: Floats) -> Ray:
        """At these values of μ."""
        shifted = self.curvatures + shifts.repeat(np.diff(self.starts))
        shifted[shifted == 0] = np.inf
        parts = self.squares / shifted / shifted
        square = self._sums(parts)
        is_pulled = square > 0
        divisor = np.where(is_pulled, square, 1.0)
        pull = self._sums(self.squares / shifted) / np.sqrt(divisor)
        curvature = np.where(is_pulled, self._sums(parts * self.curvatures) / divisor, 1.0)
        return Ray(pull, np.maximum(curvature, 1e-300), np.sqrt(square))

    def best_ray(self, cost: Callable[[Ray], Floats]) -> Ray:
        traces = self._sums(self.curvatures)
        best = traces.copy()
        least = np.full(len(traces), np.inf)

        def consider(shifts: Floats) -> None:
            costs = cost(self.ray(shifts))
            is_better = costs < least
            best[is_better] = shifts[is_better]
            least[is_better] = costs[is_better]

        for share in _GRID:
            consider(share * traces)
        ratio = _GRID[1] / _GRID[0]
        for _ in range(_HALVINGS):
            ratio = np.sqrt(ratio)
            for shifts in (best * ratio, best / ratio):
                consider(shifts)
        return self.ray(best)

    def _sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts[:-1])
