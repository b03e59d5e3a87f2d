"""The part of a working set on which a search is cheap."""

import numpy as np

from bpiree_dist.methods.working_set.least_squares import LeastSquares
from bpiree_dist.methods.working_set.moves import strongest
from bpiree_dist.methods.working_set.quadratic.problem import Term
from bpiree_dist.methods.working_set.solver import Solver
from bpiree_dist.model.arrays import Floats, Indices

_LIKENESS_BUDGET = 1.6e8  # multiplications, for finding the columns that are most like the support's
_CHEAP_SWAPS = 4e6  # multiplications for one round, up to which narrowing costs more than it saves


class TooLarge(Exception):
    """A neighbourhood's Gram matrix would exceed the budget."""


class Neighbourhood:
    """A point's support and its likeliest rivals, on which a descent or a trial is cheap."""

    def __init__(self, solver: Solver, x: Floats, term: Term, coherent: bool, also: Floats) -> None:
        """The support of `also` is taken in too."""
        self.solver, self.term, self._positions, self._size = solver, term, None, x.shape[2]
        cost = (np.count_nonzero(x[0]) + 8) ** 2 // solver.shape.width * solver.columns.size
        if not isinstance(solver, LeastSquares) or (solver.alone and cost > _CHEAP_SWAPS):
            groups = _rivals(solver, x, also, coherent)
            self._positions = solver.columns.members(groups)[0]
            factor = term.factor.reshape(-1, len(solver.columns.frame.norm))[:, groups].ravel()
            if (
                len(self._positions) * (1 if solver.shape.shared else solver.shape.width)
                > solver.shape.largest // 2
            ):
                raise TooLarge
            self.solver, self.term = solver.on(groups), term._replace(factor=factor)

    @property
    def is_whole(self) -> bool:
        return self._positions is None

    def narrow(self, x: Floats) -> Floats:
        return x if self._positions is None else x.take(self._positions, axis=2)

    def widen(self, x: Floats) -> Floats:
        whole = np.zeros((*x.shape[:2], self._size))
        whole[:, :, self._positions] = x
        return whole


def _rivals(solver: Solver, x: Floats, also: Floats, coherent: bool) -> Indices:
    """The support, the groups with the largest gradients, and those most like the support's columns."""
    columns, frame, n = solver.columns, solver.columns.frame, len(solver.datafit.weights)

    def by_group(squares: Floats) -> Floats:
        is_grouped = len(frame.norm) < columns.size
        return np.add.reduceat(squares, frame.starts[:-1], axis=-1) if is_grouped else squares

    kept = (by_group(np.abs(x[0]).sum(axis=0)) > 0) | (frame.factor == 0)
    open_to, size = ~kept / np.maximum(frame.norm, 1e-300), int(np.count_nonzero(kept))
    count = 24 + size // 2 + int(min(64, 2e5 / (n + 10 * size) / (size + 2)))
    kept |= by_group(also[0].sum(axis=0)) > 0
    kept[strongest(by_group(np.square(solver.gradient(x)[0]).sum(axis=0)) * open_to, count)] = True
    if coherent and size * columns.size * n < _LIKENESS_BUDGET:
        likeness = by_group(np.square(solver.products(x[0].any(axis=0).nonzero()[0]))) * (open_to * ~kept)
        each = min(max(2, count // max(size, 1)), len(kept))
        least = np.partition(likeness, -each, axis=1)[:, -each, None]
        kept |= (likeness > 0.9999 * least).any(axis=0)  # duplicates come together
    return kept.nonzero()[0]
