"""Turn the ways of asking for folds into row weights."""

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.fitting.preparation import Prepared
from bpiree_dist.fitting.wording import of_tasks
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.checks import check_count, check_number
from bpiree_dist.model.memory import format_bytes
from bpiree_dist.model.response import Response

_TASKS_AT_ONCE = 256
_SMALL_BYTES = 64 << 20  # below this, the method can be left to say what budget would do

Split = tuple[Indices, Indices]


def fold_weights(prepared: Prepared, folds: Any, groups: Any) -> tuple[Floats, Floats]:
    """The (folds, n) weights for training, each scaled to the total of all rows, and those for scoring."""
    weights = prepared.problem.weights()
    n = len(weights)
    groups = _row_labels(prepared, groups)
    training, held_out = [], []
    for number, (train, test) in enumerate(_splits(prepared, folds, groups, weights), start=1):
        training.append(weights * _row_counts(train, n, f"the training rows of fold {number}"))
        held_out.append(weights * _row_counts(test, n, f"the test rows of fold {number}"))
        if not training[-1].any() or not held_out[-1].any():
            raise InputError(f"fold {number} has no training row, or no test row, with a weight above zero")
    if not training:
        raise InputError("folds holds no split")
    stacked = np.array(training)
    if prepared.problem.gaps is not None:
        _check_gaps(prepared, stacked, np.array(held_out))
    if prepared.response.strata is not None:
        _check_strata(prepared.response, stacked, weights)
    elif prepared.response.classes is not None:
        _check_classes(prepared, stacked)
    return stacked * (weights.sum() / stacked.sum(axis=1, keepdims=True)), np.array(held_out)


def half_weights(prepared: Prepared, count: int, groups: Any) -> tuple[Floats, Floats]:
    """As `fold_weights`, for so many random halves of the rows. They come in complementary pairs."""
    _check_room(prepared, count, "resamples")
    rows = np.flatnonzero(prepared.problem.weights())
    labels = None if groups is None else np.asarray(_row_labels(prepared, groups))[rows]
    random = np.random.default_rng(prepared.options.seed)
    splits: list[Split] = []
    while len(splits) < count:
        one, other = _hold_out(prepared, 0.5, rows, labels, random)
        splits += [(rows[one], rows[other]), (rows[other], rows[one])]
    try:
        return fold_weights(prepared, splits[:count], None)
    except InputError as error:
        raise InputError(
            f"the rows are too few to be halved. With each resample as a fold, {error}"
        ) from None


def _row_labels(prepared: Prepared, groups: Any) -> Any:
    n = prepared.problem.matrix.shape[0]
    groups = prepared.inputs.for_rows("groups", groups)
    if groups is not None and np.shape(groups) != (n,):
        raise InputError(
            f"groups must have one label for each row of A, shape ({n},), not {np.shape(groups)}"
        )
    return groups


def _splits(prepared: Prepared, folds: Any, groups: Any, weights: Floats) -> list[tuple[Any, Any]]:
    if isinstance(folds, Real):
        rows = np.flatnonzero(weights)
        draw = _draw_folds if isinstance(folds, Integral) else _draw_validation_rows
        splits = draw(prepared, folds, rows, None if groups is None else np.asarray(groups)[rows])
        return [(rows[train], rows[test]) for train, test in splits]
    if callable(getattr(folds, "split", None)) and not isinstance(folds, str):
        count = 0
        with suppress(AttributeError, TypeError, ValueError):  # it need not tell; `split` gives any error
            count = folds.get_n_splits(np.empty((len(weights), 1)), _strata(prepared), groups)
        _check_room(prepared, count)
        return _split(folds, _strata(prepared), groups)
    if groups is not None:
        raise InputError("groups cannot be honoured together with a list of splits")
    if not isinstance(folds, str) or os.path.exists(folds):
        folds = prepared.inputs.for_rows("folds", folds)
    items: list[Any] = list(folds) if isinstance(folds, Iterable) and not isinstance(folds, str) else [None]
    if all(map(_is_split, items)):
        return items
    if _is_split(items):
        return [tuple(items)]
    if len(items) == len(weights) and all(np.ndim(flag) == 0 and flag in (0, 1) for flag in items):
        return [(~(is_held_out := np.array(items, bool)), is_held_out)]
    raise InputError(
        "folds must be a count, a scikit-learn splitter, or a list of (training rows, test rows); or for one "
        f"split, such a pair, the share of rows to hold out, or a 0/1 flag for each of {len(weights)} rows"
    )


def _check_room(prepared: Prepared, count: int, name: str = "folds") -> None:
    """Before the folds are drawn, since each takes a few numbers for every row."""
    n = prepared.problem.matrix.shape[0]
    if (needed := 32 * count * n) > max(prepared.memory, _SMALL_BYTES):
        raise InputError(
            f"{count:,} {name} of {n:,} rows take {format_bytes(needed)} for their weights alone, but "
            f"memory={format_bytes(prepared.memory)}; use fewer {name}"
        )


def _is_split(pair: Any) -> bool:
    return isinstance(pair, tuple | list) and len(pair) == 2 and all(isinstance(x, Iterable) for x in pair)


def _draw_folds(prepared: Prepared, folds: Any, rows: Indices, groups: Array | None) -> list[Split]:
    if (count := check_count("folds", folds, at_least=2)) > len(rows):
        raise InputError(f"folds={count} is more than the number of rows, n_samples={len(rows)}")
    if groups is not None and count > (distinct := len(set(groups.tolist()))):
        raise InputError(f"folds={count} is more than the number of groups, {distinct}")
    _check_room(prepared, count)
    strata = _strata(prepared)[rows]
    stratified = _has_strata(prepared.response) and np.bincount(strata).max() >= count
    seed = prepared.options.seed % 2**32
    if groups is None:
        fold_of = shuffled_folds(strata if stratified else None, len(rows), count, seed)
        return [(np.flatnonzero(fold_of != k), np.flatnonzero(fold_of == k)) for k in range(count)]
    from sklearn.model_selection import GroupKFold, StratifiedGroupKFold

    splitter = (StratifiedGroupKFold if stratified else GroupKFold)(count, shuffle=True, random_state=seed)
    with warnings.catch_warnings():  # a class need not be in every test set
        warnings.filterwarnings("ignore", "The least populated class")
        return [(train, test) for train, test in _split(splitter, strata, groups) if len(test)]


def _draw_validation_rows(prepared: Prepared, share: Any, rows: Indices, groups: Array | None) -> list[Split]:
    share = check_number("folds, as the share of rows to hold out,", share, above=0, below=1)
    return [_hold_out(prepared, share, rows, groups, np.random.default_rng(prepared.options.seed))]


def _hold_out(
    prepared: Prepared, share: float, rows: Indices, groups: Array | None, random: np.random.Generator
) -> Split:
    """Rows, or groups, at even steps through a shuffled order that keeps each stratum together."""
    units = np.arange(len(rows)) if groups is None else np.unique(groups.astype(str), return_inverse=True)[1]
    order = random.permutation(units.max() + 1)
    if groups is None and _has_strata(prepared.response):
        order = order[_strata(prepared)[rows][order].argsort(kind="stable")]
    is_held_out = np.isin(units, order[np.diff(np.floor(share * np.arange(len(order) + 1) + 0.5)) > 0])
    return np.flatnonzero(~is_held_out), np.flatnonzero(is_held_out)


def _has_strata(response: Response) -> bool:
    return response.classes is not None or response.strata is not None


def shuffled_folds(strata: Array | None, n: int, count: int, seed: int) -> Indices:
    """Each row's fold, as scikit-learn's splitters would draw it. Importing those takes over 100 MB."""
    random, fold_of = np.random.RandomState(seed), np.empty(n, np.int64)
    if strata is None:
        fold_of[random.permutation(n)] = np.sort(np.arange(n) % count)
        return fold_of
    dealt = 0
    for first in np.sort(np.unique(strata, return_index=True)[1]):
        members = np.flatnonzero(strata == strata[first])
        fold_of[members] = random.permutation(np.sort((dealt + np.arange(len(members))) % count))
        dealt += len(members)
    return fold_of


def _split(splitter: Any, strata: Array, groups: Any) -> list[Split]:
    try:
        return list(splitter.split(np.empty((len(strata), 1)), strata, groups))
    except ValueError as error:
        raise InputError(f"the rows cannot be split into these folds: {error}") from error


def _strata(prepared: Prepared) -> Array:
    """What a splitter sees as y: the first response, or with classes, the rarest class that a row is in."""
    response, n = prepared.response, prepared.response.matrix.shape[0]
    if response.strata is not None:
        return response.strata
    if response.classes is None:
        return response.tasks(0, 1)[0]
    if response.n_tasks == 1:
        return (response.tasks(0, 1)[0] > 0).astype(np.int64)
    strata, rarest = np.zeros(n, np.int64), np.full(n, n)
    for task, negative, positive in _classes(prepared):
        fewer = positive if positive.sum() <= negative.sum() else negative
        rarer = fewer & (fewer.sum() < rarest)
        strata[rarer], rarest[rarer] = task + 1, fewer.sum()
    return strata


def _classes(prepared: Prepared) -> Iterator[tuple[int, Array, Array]]:
    """For each task, which of the rows that count in it are in either class."""
    response, gaps, counted = prepared.response, prepared.problem.gaps, prepared.problem.weights() > 0
    for start in range(0, response.n_tasks, _TASKS_AT_ONCE):
        for task, b in enumerate(response.tasks(start, min(start + _TASKS_AT_ONCE, response.n_tasks)), start):
            own = counted if gaps is None else counted & gaps.rows(gaps.of_task[task], len(b))
            yield task, own & (b < 0), own & (b > 0)


def _row_counts(rows: Any, n: int, name: str) -> Array:
    rows = np.asarray(rows)
    if rows.dtype == bool and rows.shape == (n,):
        return rows
    if rows.ndim != 1 or (len(rows) and (rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= n)):
        raise InputError(f"{name} must be row numbers from 0 to {n - 1}")
    return np.bincount(rows.astype(np.int64), minlength=n)


def _check_gaps(prepared: Prepared, training: Floats, held_out: Floats) -> None:
    gaps = prepared.problem.gaps
    assert gaps is not None
    for pattern, task in zip(*np.unique(gaps.of_task, return_index=True), strict=True):
        rows = gaps.rows(pattern, training.shape[1])
        for fold in np.flatnonzero((training @ rows == 0) | (held_out @ rows == 0))[:1]:
            size = np.count_nonzero(prepared.problem.weights()[rows])
            raise InputError(
                f"fold {fold + 1} has no training row, or no test row,{of_tasks(prepared.response, [task])}, "
                f"which has {size} in all; use fewer folds, or leave that task out"
            )


def _check_strata(response: Response, training: Floats, weights: Floats) -> None:
    """Each fold needs every class, or without classes, an event."""
    if response.classes is None:
        for fold in np.flatnonzero(training @ ((response.strata == 1) & (weights > 0)) == 0)[:1].tolist():
            raise InputError(f"the training rows of fold {fold + 1} have no event; choose other folds")
        return
    for stratum, label in enumerate(response.classes.tolist()):
        _check_class(repr(label), (response.strata == stratum) & (weights > 0), training)


def _check_classes(prepared: Prepared, training: Floats) -> None:
    response = prepared.response
    assert response.classes is not None
    for task, *classes in _classes(prepared):
        for label, members in zip(response.classes.tolist(), classes, strict=True):
            _check_class(f"{label!r}{of_tasks(response, [task])}", members, training)


def _check_class(name: str, members: Array, training: Floats) -> None:
    for fold in np.flatnonzero(training @ members == 0)[:1].tolist():
        raise absent_class(name, int(members.sum()), fold)


def absent_class(name: str, size: int, fold: int) -> InputError:
    advice = "leave it out, or join it to another class"
    if size > 1:
        advice = "its rows must lie in two folds or more, and so, with groups, in two groups or more"
    return InputError(
        f"the training rows of fold {fold + 1} have none of class {name}, which has {size} "
        f"row{'s' * (size > 1)} in all, and a fit needs more than only one class; {advice}"
    )
