"""Each new row's best tasks, found a band of scores at a time."""

import math
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.inputs.row_groups import row_groups
from bpiree_dist.errors import InputError
from bpiree_dist.fitting.coefficients import Product, TaskRun, product_with
from bpiree_dist.fitting.linear import NewRows
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.checks import check_count
from bpiree_dist.model.limits import usable_cores
from bpiree_dist.model.result import ResultRecord
from bpiree_dist.model.spill import bands, zeros_within

_MOST_RANKS = 2**31 - 1
_BAND_BYTES = 8 << 20  # of scores
_LEAST_STRETCH = 8  # tasks; shorter stretches cost more than they save
_RANK_BYTES = 64  # for each rank of a row, while the ranks are merged and sorted


def top_tasks(
    fit: ResultRecord, A: Any, k: int, exclude_seen: bool, **options: Any
) -> tuple[Indices, Floats]:
    """See `Predictor.top`. The options are those of `NewRows`."""
    k = check_count("k", k, at_most=_MOST_RANKS)
    if not isinstance(exclude_seen, bool | np.bool_):
        raise InputError(f"exclude_seen must be True or False, not {exclude_seen!r}")
    new = NewRows([fit], A, bool(exclude_seen), **options)
    shape = (new.table.shape[0], k)
    items = zeros_within(shape, new.memory // 3, np.int64)
    scores = zeros_within(shape, new.memory // 3)
    task_of = None
    if exclude_seen:
        matched = np.flatnonzero(new.task_columns >= 0)
        task_of = np.full(len(new.columns), -1)
        task_of[new.columns.searchsorted(new.task_columns[matched])] = matched
    threads = max(min(usable_cores(), new.memory // (8 * _band_bytes(new.memory))), 1)
    with ThreadPoolExecutor(threads, "bpiree-top") as pool:
        for rows, values in row_groups(new.table, new.columns, new.memory, _RANK_BYTES * k, new.fills_gaps):
            ranking = _Ranking(new, rows.start, values, k, task_of)
            for run in new.coefficients:
                ranking.take_in(run, pool)
            tasks, z = ranking.best_first()
            _write(items, rows, tasks)
            _write(scores, rows, z)
    return items, scores


def _band_bytes(memory: int) -> int:
    return max(min(memory // 32, _BAND_BYTES), 1)


class _Ranking:
    """The best tasks so far of a group of rows. They stay in the order of the tasks, which settles ties."""

    def __init__(self, new: NewRows, first_row: int, values: Any, k: int, task_of: Indices | None) -> None:
        """`task_of` has the task that each of the columns read marks as seen, or −1."""
        self._new = new
        self._first_row = first_row
        self._given = values
        self._filled = new.checked(values, first_row, slice(None))
        self._k = k
        self._task_of = task_of
        self._tasks = np.full((values.shape[0], k), -1)
        self._scores = np.full(self._tasks.shape, -np.inf)

    def take_in(self, run: TaskRun, pool: Executor) -> None:
        """Runs must come in order."""
        product = product_with(run.weights, sp.issparse(self._filled))
        each = list(bands(self._scores, row_bytes=product.row_bytes, size=_band_bytes(self._new.memory)))
        apply = pool.map if len(each) > 1 else map
        list(apply(partial(self._take_band, run, product), each))

    def _take_band(self, run: TaskRun, product: Product, band: slice) -> None:
        z = np.ascontiguousarray(product.of(self._filled[band]))
        self._new.add_constants(z, slice(self._first_row + band.start, self._first_row + band.stop), run)
        if self._task_of is not None:
            _hide_seen(z, self._given[band], self._task_of, run.tasks)
        places, candidates = _candidates(z, self._k)
        tasks = np.hstack([self._tasks[band], places + run.tasks.start])
        scores = np.hstack([self._scores[band], candidates])
        kept = _highest(scores, self._k)
        self._tasks[band] = np.take_along_axis(tasks, kept, axis=1)
        self._scores[band] = np.take_along_axis(scores, kept, axis=1)

    def best_first(self) -> tuple[Indices, Floats]:
        order = np.argsort(-self._scores, axis=1, kind="stable")
        return np.take_along_axis(self._tasks, order, axis=1), np.take_along_axis(self._scores, order, axis=1)


def _hide_seen(z: Floats, values: Any, task_of: Indices, tasks: slice) -> None:
    """Give −∞ to those of these tasks whose column holds a nonzero. A gap is none."""
    entries = sp.coo_array(values)
    seen = task_of[entries.col]
    is_hidden = (np.abs(entries.data, dtype=np.float64) > 0) & (tasks.start <= seen) & (seen < tasks.stop)
    z[entries.row[is_hidden], seen[is_hidden] - tasks.start] = -np.inf


def _candidates(z: Floats, k: int) -> tuple[Indices, Floats]:
    """Ascending places, with their scores, among which each row's k best lie.

    Those lie in the k stretches whose maxima are highest, so most of z is read once and never sorted.
    """
    width = z.shape[1]
    length = math.isqrt(width // k)
    if length < _LEAST_STRETCH:
        places = _highest(z, min(k, width))
        return places, np.take_along_axis(z, places, axis=1)
    maxima = np.maximum.reduceat(z, np.arange(0, width, length), axis=1)
    places = (length * _highest(maxima, k)[:, :, None] + np.arange(length)).reshape(len(z), -1)
    scores = np.take_along_axis(z, np.minimum(places, width - 1), axis=1)
    scores[places >= width] = -np.inf  # the last stretch may be short
    return places, scores


def _highest(scores: Floats, k: int) -> Indices:
    """The places of each row's k highest, ascending. Of equal scores, the first are taken."""
    best = np.partition(scores, -k, axis=1)[:, -k:]
    if np.isnan(best).any():  # which sorts last
        raise InputError("the predictions overflow, so they cannot be ranked; rescale A")
    least = best[:, :1]
    is_tied = scores == least
    ties_wanted = (best == least).sum(axis=1, keepdims=True)
    is_taken = (scores > least) | (is_tied & (is_tied.cumsum(axis=1, dtype=np.int32) <= ties_wanted))
    return (np.flatnonzero(is_taken) % scores.shape[1]).reshape(len(scores), k)


def _write(out: Any, rows: slice, values: Any) -> None:
    """`out` may lie on disk."""
    for band in bands(out, range(rows.start, rows.stop)):
        out[band] = values[band.start - rows.start : band.stop - rows.start]
