"""X as prediction uses it: a bounded run of tasks at a time, on the columns of A that are read."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.matrices.sparse_block import SparseBlock
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.result import ResultRecord
from bpiree_dist.model.sheets import parts_of, size_of, unassembled

_LEAST_RUN = 1 << 16  # bytes
_SPELT_OUT = 16  # a sparse row is made dense if it has at most so many columns for each task


class TaskRun(NamedTuple):
    """Consecutive tasks, counted through all the fits."""

    tasks: slice
    weights: sp.csr_array
    """(columns read, tasks)."""
    intercepts: Floats


def used_features(xs: Iterable[Any], n_features: int) -> Indices:
    """The rows that have an entry in any of these matrices, each of which may be in pieces."""
    is_used = np.zeros(n_features, bool)
    for x in xs:
        for part in parts_of(x):
            is_used[part.indices] = True
    return np.flatnonzero(is_used)


class Coefficients:
    """The `TaskRun`s of some fits. They are held if that takes little of the budget, or else made anew."""

    def __init__(
        self,
        fits: Sequence[ResultRecord],
        used: Indices,
        places: Indices,
        swapped: Array,
        n_columns: int,
        memory: int,
    ) -> None:
        """Each `used` feature has a place among the columns read. A `swapped` one holds 2 − g, not g."""
        self._fits = fits
        self._places = np.zeros(unassembled(fits[0], "x_sparse").shape[0], np.int32)
        self._places[used] = places
        self._swapped = np.zeros(n_columns, bool)
        self._swapped[places] = swapped
        self._run_bytes = max(memory // 32, _LEAST_RUN)
        self._room = memory // 8
        self._held: list[TaskRun] | None = None

    def __iter__(self) -> Iterator[TaskRun]:
        return self._make_runs() if self._held is None else iter(self._held)

    def _make_runs(self) -> Iterator[TaskRun]:
        held = []
        size = 0
        start = 0
        for parts, intercepts in self._gather():
            run = self._joined(parts, intercepts, start)
            start = run.tasks.stop
            size += sum(map(size_of, parts)) + run.weights.indptr.nbytes
            held.append(run)
            if size > self._room:
                held.clear()
            yield run
        self._held = held or None

    def _gather(self) -> Iterator[tuple[list[sp.csc_array], list[Floats]]]:
        """Parts of X with their intercepts, as many as fill a run."""
        parts: list[sp.csc_array] = []
        intercepts: list[Floats] = []
        size = 0
        for fit in self._fits:
            left = np.broadcast_to(fit.intercept, fit.n_tasks)
            for part in parts_of(unassembled(fit, "x_sparse"), self._run_bytes):
                if parts and size + size_of(part) > self._run_bytes:
                    yield parts, intercepts
                    parts = []
                    intercepts = []
                    size = 0
                parts.append(part)
                intercepts.append(left[: part.shape[1]])
                left = left[part.shape[1] :]
                size += size_of(part)
        yield parts, intercepts

    def _joined(self, parts: list[sp.csc_array], intercepts: list[Floats], start: int) -> TaskRun:
        x = parts[0] if len(parts) == 1 else sp.hstack(parts, format="csc")
        shape = (len(self._swapped), x.shape[1])
        weights = sp.csc_array((x.data, self._places[x.indices], x.indptr), shape, np.float64).tocsr()
        constants = np.concatenate(intercepts, dtype=np.float64)
        if self._swapped.any():
            constants += weights.T @ (2.0 * self._swapped)
            weights.data[self._swapped.repeat(np.diff(weights.indptr))] *= -1
        return TaskRun(slice(start, start + x.shape[1]), weights, constants)


class Product(NamedTuple):
    """Multiplies bands of rows by some weights."""

    of: Callable[[Any], Floats]
    """Gives a new dense (rows, tasks) array."""
    row_bytes: int
    """What that holds for each row."""


def product_with(weights: sp.csr_array, is_sparse: bool) -> Product:
    """For rows of any dtype, which are in CSR if sparse."""
    n_columns, n_tasks = weights.shape
    both = 8 * (n_columns + n_tasks)
    if not is_sparse:
        by_task = weights.T.tocsr()  # each task uses few of the columns
        return Product(lambda rows: (by_task @ rows.T).T, both)
    if n_columns > _SPELT_OUT * n_tasks:
        return Product(lambda rows: (rows @ weights).toarray(), 24 * n_tasks)
    # The core skips zeros and adds straight into a dense row, where SciPy would first build a sparse one.
    block = SparseBlock(weights.T)
    return Product(lambda rows: block.combine(rows.toarray()), both)
