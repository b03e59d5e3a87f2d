"""Find a fit's features and tasks among the columns of another A: by name, and for variants by allele."""

import logging
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from bpiree_dist.data.spelling import respelt
from bpiree_dist.data.wording import some
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array, Indices
from bpiree_dist.model.result import ResultRecord
from bpiree_dist.model.sheets import unassembled

logger = logging.getLogger("bpiree_dist")

_UNKNOWN_ALLELES = ("0", ".")  # what PLINK 1 and 2 write for an allele that no sample has


def find_features(
    fit: ResultRecord, used: Indices, table: Any, by_position: str, check_names: bool = True
) -> tuple[Indices, Array]:
    """The column of a Matrix or Source that holds each used feature, and whether it counts the other allele.

    `by_position` is the advice for a user who means the columns to pair as they stand.
    """
    width = unassembled(fit, "x_sparse").shape[0]
    names = fit.feature_names
    given = table.column_names
    if check_names and names is not None and given is not None:
        columns = _by_name(list(map(str, names)), used, list(map(str, given)), by_position)
    elif table.shape[1] != width:
        hint = "; it may need transposing" if table.shape[0] == width else ""
        raise InputError(f"A has {table.shape[1]} columns, but the model was fitted to {width}{hint}")
    else:
        columns = used
        if check_names and given is not None and _are_shuffled_positions(given):
            raise InputError(
                f"the model's features have no names, and A's columns are numbered in another order "
                f"({some(given, 3)}): sort them, or if they correspond as they stand, {by_position}"
            )
    if fit.alleles is None or table.alleles is None:
        return columns, np.zeros(len(used), bool)
    labels = [names[index] if names else index for index in used.tolist()]
    return columns, _are_swapped(fit.alleles[used], table.alleles[columns], labels)


def task_labels(fit: ResultRecord) -> list[str] | None:
    """The tasks' names. Without any, a square X gives each task that of the feature in its position."""
    q, t = unassembled(fit, "x_sparse").shape
    names = fit.feature_names if fit.task_names is None and q == t else fit.task_names
    return None if names is None else list(map(str, names))


def find_tasks(fit: ResultRecord, table: Any, by_position: str, check_names: bool) -> Indices:
    """For `exclude_seen`: the column that matches each task, or −1. Call `find_features` first."""
    q, t = unassembled(fit, "x_sparse").shape
    tasks = task_labels(fit)
    # Columns without names have been paired with the features by position.
    given = fit.feature_names if table.column_names is None else table.column_names
    if check_names and tasks is not None and given is not None:
        return _tasks_by_name(tasks, list(map(str, given)), by_position)
    if q != t:
        raise InputError(
            f"exclude_seen needs a column of A for each task, but the model has {t:,} tasks and {q:,} "
            "features, so they cannot pair by position; they pair by name where both have names"
        )
    return np.arange(t)


def _tasks_by_name(tasks: list[str], given: list[str], by_position: str) -> Indices:
    if tasks == given:
        return np.arange(len(tasks))
    tasks = respelt(tasks, given)
    advice = f". If they correspond as they stand, {by_position}" * (len(tasks) == len(given))
    places = {name: index for index, name in enumerate(given)}
    matched = Counter(name for name in tasks if name in places)
    if not matched:
        raise InputError(
            f"exclude_seen finds none of the tasks ({some(tasks, 3)}) among A's columns "
            f"({some(given, 3)}){advice}"
        )
    for side, counts in (("the model", matched), ("A", Counter(given))):
        if repeated := [name for name in matched if counts[name] > 1]:
            raise InputError(
                f"exclude_seen cannot find the tasks by name, since {side} repeats {some(repeated)}{advice}"
            )
    if absent := [name for name in tasks if name not in places]:
        text = "A has no column for %d of the tasks, so these never count as seen: %s"
        logger.warning(text, len(absent), some(absent, 20))
    return np.array([places.get(name, -1) for name in tasks], np.int64)


def _by_name(names: list[str], used: Indices, given: list[str], by_position: str) -> Indices:
    if names == given:
        return used
    names = respelt(names, given)
    wanted, places = [names[index] for index in used.tolist()], {name: i for i, name in enumerate(given)}
    if absent := [name for name in wanted if name not in places]:
        raise InputError(
            f"A lacks {len(absent):,} of the {len(wanted):,} features that the model uses: "
            f"{some(absent, 20)}. Its columns are {some(given, 3)}"
            + f"; if only the names differ, {by_position}"
            * (len(names) == len(given))
        )
    for side, counts in (("the model", Counter(names)), ("A", Counter(given))):
        if repeated := [name for name in dict.fromkeys(wanted) if counts[name] > 1]:
            raise InputError(
                f"the features cannot be found by name, since {side} repeats {some(repeated)}. "
                f"If the columns correspond as they stand, {by_position}"
            )
    return np.array([places[name] for name in wanted], np.int64)


def _are_shuffled_positions(names: Sequence[str]) -> bool:
    positions = list(map(str, range(len(names))))
    return list(names) != positions and set(names) == set(positions)


def _are_swapped(fitted: Array, given: Array, labels: list[Any]) -> Array:
    def agree(ours: Sequence[str], theirs: Sequence[str]) -> bool:
        pairs = zip(ours, theirs, strict=True)
        return all(a.upper() == b.upper() or a in _UNKNOWN_ALLELES or b in _UNKNOWN_ALLELES for a, b in pairs)

    swapped, others = np.zeros(len(labels), bool), []
    for index, (ours, theirs) in enumerate(zip(fitted.tolist(), given.tolist(), strict=True)):
        swapped[index] = not agree(ours, theirs)
        if swapped[index] and not agree(ours, theirs[::-1]):
            others.append(f"{labels[index]} has {'/'.join(theirs)}, not {'/'.join(ours)}")
    if others:
        raise InputError(
            f"A has other alleles than the model at {len(others):,} of its variants: {some(others, 20)}. "
            "If they lie on the other strand, flip them first (plink --flip)"
        )
    if swapped.any():
        logger.info("corrected %d variants at which A counts the other allele", swapped.sum())
    return swapped
