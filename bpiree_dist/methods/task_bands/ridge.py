"""X from the sizes of its rows.

At a size s, the penalty lies below the quadratic that touches it there, whose curvature is its slope over s.
With those in its place, each task is a ridge regression of its own. So a size for each row says all of X.
"""

from functools import cached_property

import numpy as np
import scipy.linalg

from bpiree_dist.methods.task_bands.columns import WorkingColumns
from bpiree_dist.model.arrays import Floats

_JITTERS = (1e-14, 1e-12, 1e-10)  # shares of the diagonal, which keep a factor of dependent columns whole
_INVERTED_ENTRIES = 1 << 16  # at once


def ridge_weights(columns: WorkingColumns, sizes: Floats, lam: float) -> Floats:
    """Of each group; 0 for those of size 0, which take no part."""
    weights = np.zeros(len(sizes))
    used = sizes > 0
    slopes = columns.problem.compiled_penalty.evaluate(sizes[used], lam)[1]
    weights[used] = columns.standardisation.factor[used] * slopes / sizes[used]
    return weights


class Ridge:
    """The regression on the groups that have a size or no penalty."""

    def __init__(self, columns: WorkingColumns, sizes: Floats, lam: float) -> None:
        self._columns = columns
        self.weights = ridge_weights(columns, sizes, lam)
        takes_part = (sizes > 0) | (columns.standardisation.factor == 0)
        self.active = np.flatnonzero(columns.by_column(takes_part) * columns.standardisation.unit)
        hessian = columns.gram[np.ix_(self.active, self.active)]
        diagonal = hessian.diagonal() + columns.by_column(self.weights)[self.active]
        for jitter in _JITTERS:
            np.fill_diagonal(hessian, diagonal * (1.0 + jitter))
            self._factor, failure = scipy.linalg.lapack.dpotrf(hessian)
            if not failure:
                break
        else:
            raise np.linalg.LinAlgError("the Gram matrix of a working set is not positive semidefinite")

    def solve(self, products: Floats) -> Floats:
        """Some tasks' coefficients, from their responses' products with the columns."""
        x = np.zeros(products.shape)
        if not len(self.active):
            return x
        targets = scipy.linalg.solve_triangular(self._factor, products[:, self.active].T, trans="T")
        if self._columns.problem.positive:
            x[:, self.active] = _nonnegative(self._factor, targets.T)
        else:
            x[:, self.active] = scipy.linalg.solve_triangular(self._factor, targets).T
        return x

    def curvatures_apart(self) -> Floats:
        """What is left of each column's squared norm while the active ones follow it, bounds aside."""
        gram = self._columns.gram
        shared = scipy.linalg.solve_triangular(self._factor, gram[self.active], trans="T")
        return gram.diagonal() - np.square(shared).sum(axis=0)

    def sensitivity(self, x: Floats) -> Floats:
        """How fast half of each active row's squared norm falls as each one's weight rises.

        That is Σ xᵢxⱼ(H⁻¹)ᵢⱼ over the tasks, with H the Hessian of the entries that are not at a bound.
        The weights and H are in units of the columns' `largest_norm`.
        """
        x = x[:, self.active]
        count = len(self.active)
        if count and not self._columns.problem.positive:
            unit = np.eye(count) * self._columns.largest_norm
            return (x.T @ x) * scipy.linalg.cho_solve((self._factor, False), unit)
        total = np.zeros(count * count)
        sizes = np.count_nonzero(x, axis=1)
        for size in np.unique(sizes[sizes > 0]).tolist():
            alike = x[sizes == size]
            step = max(1, _INVERTED_ENTRIES // size**2)
            for start in range(0, len(alike), step):
                total += self._sensitivity_of_alike(alike[start : start + step], size)
        return total.reshape(count, count)

    def _sensitivity_of_alike(self, x: Floats, size: int) -> Floats:
        """Of tasks that each have so many nonzeros; flat."""
        free = x.nonzero()[1].reshape(-1, size)
        values = x[x != 0].reshape(-1, size)
        entries = free[:, :, None] * len(self.active) + free[:, None, :]
        terms = np.linalg.inv(self._hessian.ravel()[entries]) * values[:, :, None] * values[:, None, :]
        return np.bincount(entries.ravel(), terms.ravel(), self._hessian.size)

    @cached_property
    def _hessian(self) -> Floats:
        return self._factor.T @ self._factor / self._columns.largest_norm


def _nonnegative(factor: Floats, targets: Floats) -> Floats:
    """For each row of targets, the x ≥ 0 that brings factor·x nearest to it."""
    from scipy.optimize import nnls  # slow to import, and few fits need it

    norms = np.linalg.norm(factor, axis=0)
    scaled = np.ascontiguousarray(factor / norms)
    most_steps = 30 * len(factor)
    x = np.empty(targets.shape)
    for task, target in enumerate(targets):
        x[task] = nnls(scaled, target, maxiter=most_steps)[0]
    return x / norms
