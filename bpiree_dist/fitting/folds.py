"""Turn the ways of asking for folds into row weights."""

import warnings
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
    if prepared.response.strata is not None:
        for fold, own in enumerate(stacked):
            prepared.response.check_fold(own, fold)
    elif prepared.response.classes is not None:
        _check_classes(prepared, stacked)
    return stacked * (weights.sum() / stacked.sum(axis=1, keepdims=True)), np.array(held_out)


def _splits(prepared: Prepared, folds: Any, groups: Any, weights: Floats) -> list[tuple[Any, Any]]:
    response = prepared.response
    if isinstance(folds, Integral):
        rows, count = np.flatnonzero(weights), check_count("folds", folds, at_least=2)
        if count > len(rows):
            raise InputError(f"folds={count} is more than the number of rows, n_samples={len(rows)}")
        stratified = response.classes is not None or response.strata is not None
        splitter = _default_splitter(count, groups is not None, stratified, prepared.options.seed)
        kept_groups = None if groups is None else np.asarray(groups)[rows]
        if kept_groups is not None and count > (distinct := len(set(kept_groups.tolist()))):
            raise InputError(f"folds={count} is more than the number of groups, {distinct}")
        strata = _strata(prepared)[rows]
        if stratified and np.bincount(strata).max() < count:  # too few to stratify
            splitter = _default_splitter(count, groups is not None, False, prepared.options.seed)
        with warnings.catch_warnings():  # a class need not be in every test set
            warnings.filterwarnings("ignore", "The least populated class")
            return [(rows[a], rows[b]) for a, b in _split(splitter, strata, kept_groups) if len(b)]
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
    """What a splitter sees as y: the first response, or with classes, the rarest class that a row is in."""
    response, n = prepared.response, prepared.response.matrix.shape[0]
    if response.strata is not None:
        return response.strata
    if response.classes is None:
        return response.tasks(0, 1)[0]
    if response.n_tasks == 1:
        return (response.tasks(0, 1)[0] > 0).astype(np.int64)
    strata, rarest = np.zeros(n, np.int64), np.full(n, n)
    for start in range(0, response.n_tasks, _TASKS_AT_ONCE):
        for task, positive in enumerate(
            response.tasks(start, min(start + _TASKS_AT_ONCE, response.n_tasks)) > 0, start
        ):
            fewer = positive if 2 * positive.sum() <= n else ~positive
            rarer = fewer & (fewer.sum() < rarest)
            strata[rarer], rarest[rarer] = task + 1, fewer.sum()
    return strata


def _row_counts(rows: Any, n: int, name: str) -> Array:
    rows = np.asarray(rows)
    if rows.dtype == bool and rows.shape == (n,):
        return rows
    if rows.ndim != 1 or (len(rows) and (rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= n)):
        raise InputError(f"{name} must be row numbers from 0 to {n - 1}")
    return np.bincount(rows.astype(np.int64), minlength=n)


def _check_classes(prepared: Prepared, training: Floats) -> None:
    response, counted = prepared.response, prepared.problem.weights() > 0
    assert response.classes is not None
    for start in range(0, response.n_tasks, _TASKS_AT_ONCE):
        coded = response.tasks(start, min(start + _TASKS_AT_ONCE, response.n_tasks))
        for label, members in zip(response.classes.tolist(), (coded < 0, coded > 0), strict=True):
            for task, fold in np.argwhere(members @ training.T == 0)[:1]:
                name = start + task if response.names is None else repr(response.names[start + task])
                owner = "" if response.is_vector else f" of task {name}"
                raise absent_class(f"{label!r}{owner}", int((members[task] & counted).sum()), fold)


def absent_class(name: str, size: int, fold: int) -> InputError:
    advice = "leave it out, or join it to another class"
    if size > 1:
        advice = "use a stratified splitter; with groups, the class must be in two groups or more"
    return InputError(
        f"the training rows of fold {fold + 1} have none of class {name}, which has {size} "
        f"row{'s' * (size > 1)} in all, and a fit needs more than only one class; {advice}"
    )
