"""Turn the ways of asking for folds into row weights."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.fitting.preparation import Prepared
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.checks import check_count

_TASKS_AT_ONCE = 256


def fold_weights(prepared: Prepared, folds: Any, groups: Any) -> tuple[Floats, Floats]:
    """The (folds, n) weights for training, each scaled to the total of all rows, and those for scoring."""
    weights = prepared.problem.weights()
    n = len(weights)
    groups = prepared.inputs.for_rows("groups", groups)
    if groups is not None and np.shape(groups) != (n,):
        raise InputError(
            f"groups must have one label for each row of A, shape ({n},), not {np.shape(groups)}"
        )
    training, held_out = [], []
    for number, (train, test) in enumerate(_splits(prepared, folds, groups, weights), start=1):
        training.append(weights * _row_counts(train, n, f"the training rows of fold {number}"))
        held_out.append(weights * _row_counts(test, n, f"the test rows of fold {number}"))
        if not training[-1].any() or not held_out[-1].any():
            raise InputError(f"fold {number} has no training row, or no test row, with a weight above zero")
    if not training:
        raise InputError("folds holds no split")
    stacked = np.array(training)
    if prepared.response.classes is not None:
        _check_classes(prepared, stacked)
    return stacked * (weights.sum() / stacked.sum(axis=1, keepdims=True)), np.array(held_out)


def _splits(prepared: Prepared, folds: Any, groups: Any, weights: Floats) -> list[tuple[Any, Any]]:
    response = prepared.response
    if isinstance(folds, Integral):
        rows, count = np.flatnonzero(weights), check_count("folds", folds, at_least=2)
        if count > len(rows):
            raise InputError(f"folds={count} is more than the number of rows, n_samples={len(rows)}")
        splitter = _default_splitter(
            count, groups is not None, response.classes is not None, prepared.options.seed
        )
        kept_groups = None if groups is None else np.asarray(groups)[rows]
        return [(rows[a], rows[b]) for a, b in _split(splitter, _strata(prepared)[rows], kept_groups)]
    if hasattr(folds, "split") and not isinstance(folds, str):
        return _split(folds, _strata(prepared), groups)
    if groups is not None:
        raise InputError("groups cannot be honoured together with a list of splits")
    splits: list[Any] = list(folds) if isinstance(folds, Iterable) and not isinstance(folds, str) else [None]
    if not all(isinstance(split, tuple | list) and len(split) == 2 for split in splits):
        raise InputError(
            "folds must be a count, a scikit-learn splitter, or a list of (training rows, test rows)"
        )
    return splits


def _default_splitter(count: int, grouped: bool, stratified: bool, seed: int) -> Any:
    from sklearn import model_selection as selection

    if stratified:
        kind = selection.StratifiedGroupKFold if grouped else selection.StratifiedKFold
    else:
        kind = selection.GroupKFold if grouped else selection.KFold
    return kind(count, shuffle=True, random_state=seed % 2**32)


def _split(splitter: Any, strata: Array, groups: Any) -> list[tuple[Indices, Indices]]:
    try:
        return list(splitter.split(np.empty((len(strata), 1)), strata, groups))
    except ValueError as error:
        raise InputError(f"the rows cannot be split into these folds: {error}") from error


def _strata(prepared: Prepared) -> Array:
    """What a splitter sees as y: the first response, or with classes, a row's first positive task."""
    response = prepared.response
    if response.classes is None:
        return response.tasks(0, 1)[0]
    strata = np.full(response.matrix.shape[0], -1)
    for start in range(0, response.n_tasks, _TASKS_AT_ONCE):
        positive = response.tasks(start, min(start + _TASKS_AT_ONCE, response.n_tasks)) > 0
        strata = np.where((strata < 0) & positive.any(axis=0), start + positive.argmax(axis=0), strata)
    return strata + 1


def _row_counts(rows: Any, n: int, name: str) -> Array:
    rows = np.asarray(rows)
    if rows.dtype == bool and rows.shape == (n,):
        return rows
    if rows.ndim != 1 or (len(rows) and (rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= n)):
        raise InputError(f"{name} must be row numbers from 0 to {n - 1}")
    return np.bincount(rows.astype(np.int64), minlength=n)


def _check_classes(prepared: Prepared, training: Floats) -> None:
    response = prepared.response
    for start in range(0, response.n_tasks, _TASKS_AT_ONCE):
        classes = response.tasks(start, min(start + _TASKS_AT_ONCE, response.n_tasks))
        lacking = np.argwhere(((classes > 0) @ training.T == 0) | ((classes < 0) @ training.T == 0))
        if len(lacking):
            task, fold = lacking[0]
            raise InputError(
                f"the training rows of fold {fold + 1} hold only one class of task {start + task}; "
                "use fewer folds, or a stratified splitter"
            )
