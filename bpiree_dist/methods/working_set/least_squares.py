"""Least squares on the Gram matrix of a whole working set, for any number of tasks in one compiled call."""

from copy import copy

import numpy as np

from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.methods.working_set import reweighting
from bpiree_dist.methods.working_set.columns import Columns
from bpiree_dist.methods.working_set.hessian import Shape
from bpiree_dist.methods.working_set.quadratic.by_rows import QuadraticByRows
from bpiree_dist.methods.working_set.quadratic.problem import Quadratic, Term, padded
from bpiree_dist.methods.working_set.quadratic.stacks import evaluate
from bpiree_dist.methods.working_set.solver import Iterate, Solver
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.pointers import address

_ROUNDING = 4e-15  # of a Gram matrix's entry, as a share of its columns' norms
_CACHED = 1 << 20  # entries
_MOST_COLUMNS = 5000  # a step costs this many, where an active set's would cost few


def gram_of(columns: Columns, weights: Floats) -> Floats:
    gram = padded(columns.size)
    columns.cross(np.arange(columns.size), weights, gram, 0, True)
    return gram


class LeastSquares(Solver):
    def __init__(
        self, columns: Columns, datafit: Datafit, shape: Shape, gram: Floats | None = None, alone: bool = True
    ) -> None:
        """A problem that is `alone` keeps its factor from one descent to the next."""
        self.columns, self.datafit, self.shape, self.alone = columns, datafit, shape, alone
        self.gram = gram_of(columns, datafit.weights) if gram is None else gram
        self._quadratic = Quadratic(
            self.gram, columns.frame.starts, shape.width, shape.positive, 0, shape.records, columns.parallel
        )
        self._take_responses()

    def _take_responses(self) -> None:
        b = self.datafit.responses
        residuals = b * -self.datafit.weights
        self._linear = self.columns.correlate(residuals.reshape(-1, b.shape[2])).reshape(*b.shape[:2], -1)
        self._at_zero = -0.5 * np.einsum("pkn,pkn->p", b, residuals)

    def descend(self, x: Floats, term: Term, tolerance: Floats) -> Iterate:
        return self._minimise(x, term, tolerance, swaps=False)

    def swap(self, x: Floats, term: Term, tolerance: Floats) -> Iterate:
        return self._minimise(x, term, tolerance, swaps=True)

    def _minimise(self, x: Floats, term: Term, tolerance: Floats, swaps: bool) -> Iterate:
        flags = {"swaps": swaps, "keep_factor": self.alone}
        objective, at_rest = reweighting.minimise(self._quadratic, x, self._linear, term, tolerance, **flags)
        return Iterate(x, objective + self._at_zero, at_rest)

    def gradient(self, x: Floats) -> Floats:
        used = np.flatnonzero(x.any(axis=(0, 1)))
        return self._linear + x[:, :, used] @ self.products(used)

    def measure(self, x: Floats, tolerance: Floats) -> tuple[Floats, Floats] | None:
        """The losses and gradients of points that take the problems in turn, from the Gram matrix.

        None where the residuals cost as little, or where its rounding could hide a move or spoil a loss.
        """
        frame, each = self.columns.frame, np.arange(len(x)) % len(self._linear)
        (n, size), lines = (len(self.datafit.weights), self.columns.size), x.reshape(-1, x.shape[2])
        is_dear = n < 2 * size and (len(lines) < 32 or 2 * np.count_nonzero(lines[::8]) > len(lines[::8]) * n)
        if len(frame.norm) < size or is_dear:
            return None
        lengths = np.sqrt(frame.norm + self.datafit.weights.sum() * (frame.centre * frame.unit) ** 2)
        gradient, sums = np.empty(lines.shape), np.empty((2, len(lines)))
        gram = address(self.gram), self.gram.strides[0] // 8
        evaluate(lines, self._linear.reshape(-1, size), *gram, lengths, gradient, sums)
        falls, reach = sums.reshape(2, len(x), -1).sum(axis=2)
        losses, reach = self._at_zero[each] + falls, reach + np.sqrt(2.0 * self._at_zero[each])
        is_exact = (_ROUNDING * reach <= tolerance[each]) & (_ROUNDING * reach**2 <= 1e-10 * losses)
        return (losses, gradient.reshape(x.shape)) if is_exact.all() else None

    def stepped(self) -> Indices:
        return np.concatenate([np.empty(0, np.int64), *self._quadratic.stepped])

    def on(self, groups: Indices) -> "LeastSquares":
        positions = self.columns.members(groups)[0]
        gram = padded(len(positions))
        gram[:] = self.gram[positions][:, positions]
        return LeastSquares(self.columns.subset(groups), self.datafit, self.shape, gram)

    def products(self, positions: Indices) -> Floats:
        return self.gram[positions]

    def take(self, problems: Indices) -> "LeastSquares":
        if len(problems) == len(self._linear):
            return self
        part = copy(self)
        part.datafit, part._linear = self.datafit.take(problems), self._linear[problems]
        part._at_zero = self._at_zero[problems]
        return part


class LeastSquaresByRows(LeastSquares):
    """For one task. Only the rows of the columns that enter are made."""

    @staticmethod
    def suits(columns: Columns, datafit: Datafit, shape: Shape) -> bool:
        """Each row takes a pass over the columns, which should come from the processor's cache."""
        is_small = columns.size <= _MOST_COLUMNS and columns.size * len(datafit.weights) <= _CACHED
        is_plain = datafit.loss.quadratic and shape.width == 1 and len(columns.frame.norm) == columns.size
        return is_small and is_plain

    def __init__(self, columns: Columns, datafit: Datafit, shape: Shape) -> None:
        self.columns, self.datafit, self.shape = columns, datafit, shape
        self._by_rows = QuadraticByRows(columns, datafit.weights, shape)
        self._quadratic = self._by_rows
        self._take_responses()

    def measure(self, x: Floats, tolerance: Floats) -> None:
        return None

    def on(self, groups: Indices) -> LeastSquares:
        return LeastSquares(self.columns.subset(groups), self.datafit, self.shape)

    def products(self, positions: Indices) -> Floats:
        rows = self._by_rows.rows(positions)
        return Solver.products(self, positions) if rows is None else rows
