"""B a band of tasks at a time, and its sketch: a few tasks that stand for them all.

Under `Rows`, F is the same at XQ for the responses BQ, if Q is orthogonal and no constraint tells the tasks
apart. So n tasks can stand for any number exactly. Bands and sketches hold one task a row.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from bpiree_dist.methods.task_bands import budget
from bpiree_dist.methods.working_set.fits import refuse_overflow, refuse_underflow
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.problem import Problem
from bpiree_dist.model.response import Response

_WIDEST_INEXACT = 512  # tasks of a sketch that only proposes a start; the search's time grows with them


def rotated(bands: Iterable[Floats], length: int, most: int) -> Floats:
    """At most so many rows with the same products of columns as all the bands', or else the leading ones."""
    kept = np.empty((0, length))
    for band in bands:
        kept = np.vstack([kept, band])
        if len(kept) > length:
            kept = np.linalg.qr(kept, mode="r")
        if len(kept) > most:
            directions = np.linalg.eigh(kept @ kept.T).eigenvectors
            kept = directions[:, -most:].T @ kept
    return kept


def sampled(bands: Iterable[Floats], length: int, most: int, seed: int) -> Floats:
    """So many rows, drawn by their squared norms, and scaled so that sums of squares are unbiased.

    This is priority sampling: the rows with the highest squared norm over a uniform number are kept.
    """
    random = np.random.default_rng(seed)
    kept = np.empty((0, length))
    priorities = np.empty(0)
    for band in bands:
        drawn = np.square(band).sum(axis=1) / (1.0 - random.random(len(band)))
        priorities = np.append(priorities, drawn)
        highest = np.argsort(-priorities, kind="stable")[: most + 1]
        kept = np.vstack([kept, band])[highest]
        priorities = priorities[highest]
    threshold = priorities[most] if len(priorities) > most else 0.0
    kept = kept[:most]
    squares = np.square(kept).sum(axis=1)
    shares = np.maximum(threshold / np.where(squares > 0, squares, np.inf), 1.0)
    return kept * np.sqrt(shares)[:, None]


class Tasks:
    """The responses, less their offsets and, under an intercept, their means."""

    def __init__(self, problem: Problem, response: Response, memory: int, seed: int) -> None:
        self._problem = problem
        self._response = response
        self._memory = memory
        self._seed = seed
        self._n_rows = problem.matrix.shape[0]
        self.may_rotate = not problem.positive
        """Whether F and the constraints are unchanged by a rotation of the tasks."""
        affordable = budget.tasks_in_sketch(problem, memory)
        self.is_sketch_exact = self.may_rotate and affordable >= self._n_rows
        self.sketch_size = self._n_rows if self.is_sketch_exact else min(affordable, _WIDEST_INEXACT)

    def bands_with_means(self, n_columns: int = 0) -> Iterator[tuple[Floats, Floats]]:
        """Each is narrow enough for its products with so many columns too."""
        problem = self._problem
        weights = problem.weights()
        n_tasks = self._response.n_tasks
        step = budget.tasks_in_band(self._memory, max(self._n_rows, n_columns))
        for start in range(0, n_tasks, step):
            stop = min(start + step, n_tasks)
            band = self._response.datafit(problem.loss_of, weights, start, stop, stop - start).responses[0]
            means = np.zeros(len(band))
            if problem.intercept:
                means = problem.loss_of.intercept_guess(band, weights, None)
                band -= means[:, None]
            band[:, weights == 0] = 0.0
            yield band, means

    def bands(self, n_columns: int) -> Iterator[Floats]:
        """For sums over the tasks, which an exact sketch gives at less cost."""
        if self.is_sketch_exact:
            return iter([self.sketch])
        return (band for band, _ in self.bands_with_means(n_columns))

    @cached_property
    def sketch(self) -> Floats:
        roots = np.sqrt(self._problem.weights())
        bands = (_checked(band * roots) for band, _ in self.bands_with_means())
        if self.may_rotate:
            sketch = rotated(bands, self._n_rows, self.sketch_size)
        else:
            sketch = sampled(bands, self._n_rows, self.sketch_size, self._seed)
        return sketch / np.where(roots > 0, roots, np.inf)

    def check_range(self) -> None:
        """Making the sketch reads all of B, and refuses one whose squares overflow."""
        refuse_underflow(self.sketch)


def _checked(band: Floats) -> Floats:
    refuse_overflow(np.asarray(np.vdot(band, band)))
    return band
