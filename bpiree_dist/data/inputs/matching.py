"""Find, among labelled values, the one that belongs to each row or column of A."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from bpiree_dist.data.inputs.axes import Axis as Axis
from bpiree_dist.data.inputs.axes import first_row_number
from bpiree_dist.data.inputs.identifiers import identified
from bpiree_dist.data.source import SampleIds
from bpiree_dist.data.spelling import respelt
from bpiree_dist.data.wording import some
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Indices

logger = logging.getLogger("bpiree_dist")

_BY_NAME = "If they are identifiers, give match='names' (--match names). "
_BY_POSITION = {
    "row": "If the rows correspond as they stand, give match='position' (--match position)",
    "column": "If the values are in the order of A's columns, give them without labels",
}
_WHOLE_NUMBER = re.compile(r"[0-9]+(\.0*)?")


def rows_of(table: Any) -> Axis:
    """Of a Source or a Matrix."""
    is_default_index = getattr(table, "has_default_index", False)
    return Axis("row", table.shape[0], table.row_names, is_default_index, getattr(table, "cells", None))


def columns_of(table: Any) -> Axis:
    return Axis("column", table.shape[1], table.column_names, getattr(table, "has_default_columns", False))


def joint_rows(ours: Axis, theirs: Axis) -> Axis:
    """Where A and B pair by position, B's labels stand in for those that A lacks."""
    if theirs.names is not None and (ours.names is None or first_row_number(ours.names) is not None):
        return theirs
    return theirs if ours.names is None and theirs.is_default_index else ours


def match_labels(ours: Axis, theirs: Axis, match: str, name: str) -> Indices | None:
    """For each item of A's axis, its position in that of `name`, or −1. None means to pair by position.

    Under "names", only B must have labels: weights and the like may always be arrays in the order of A.
    """
    if match == "position":
        return None
    theirs = identified(theirs, ours, name)
    if name != "B" and theirs.names is None and not theirs.is_default_index:
        match = "auto"
    if ours.is_default_index or theirs.is_default_index:
        if match == "auto" and not _default_index_counts(ours, theirs, name):
            return None
        match = "names"
    wanted, given = _labels(ours), _labels(theirs)
    if wanted is None or given is None:
        if match == "names":
            lacking = "A" if wanted is None else name
            raise InputError(f"match='names' needs row identifiers, and {lacking} has none")
        if wanted is not None or given is not None:
            having = name if wanted is None else "A"
            logger.info("%ss are paired by position: only %s has identifiers", ours.item, having)
        return None
    if isinstance(wanted, SampleIds) and isinstance(given, SampleIds):
        match = "names"
    wanted, given = _spelt_alike(wanted, given)
    if ours.item == "column":
        given = respelt(given, wanted)
    if wanted == given:
        return None
    if match == "auto" and _has_only_row_numbers(wanted, given, ours.item, name):
        logger.info("%s is paired by position: %s numbers are no identifiers", name, ours.item)
        return None
    return _positions(wanted, given, ours.item, name)


def unmatched(ours: Axis, is_absent: Any, name: str, advice: str = "") -> InputError:
    absent = [ours.names[index] if ours.names else index for index in np.flatnonzero(is_absent).tolist()]
    return InputError(
        f"the {ours.item} identifiers do not all match: {name} lacks {len(absent):,} of A's {ours.length:,} "
        f"({some(absent)}). {advice}{_BY_POSITION[ours.item]}"
    )


def _positions(wanted: list[str], given: list[str], item: str, name: str) -> Indices:
    known = set(wanted)
    for side, names in (("A", wanted), (name, [label for label in given if label in known])):
        if repeated := [label for label, count in Counter(names).items() if count > 1]:
            raise InputError(
                f"{item}s cannot be matched by identifier: {side} repeats {some(repeated)}. "
                f"{_BY_POSITION[item]}"
            )
    places = {label: index for index, label in enumerate(given) if label}
    positions = np.array([places.get(label, -1) for label in wanted])
    if not (found := int((positions >= 0).sum())):
        raise InputError(
            f"the {item} identifiers of A ({some(wanted, 3)}) and the labels of {name} ({some(given, 3)}) "
            f"do not match. {_BY_POSITION[item]}"
        )
    logger.info("matched %d of A's %d %ss to %s by identifier", found, len(wanted), item, name)
    if unused := [label for label in given if label not in known]:
        logger.warning(
            "%d rows of %s match no %s of A, and are not used: %s", len(unused), name, item, some(unused)
        )
    return positions


def _labels(axis: Axis) -> Sequence[str] | None:
    return list(map(str, range(axis.length))) if axis.is_default_index else axis.names


def _spelt_alike(ours: Sequence[str], theirs: Sequence[str]) -> tuple[list[str], list[str]]:
    """PLINK knows a sample by family and individual. The individual must do where a side has no families."""
    if isinstance(ours, SampleIds) and isinstance(theirs, SampleIds):
        if (ours.has_families and theirs.has_families) or set(ours.joined(" ")) <= set(theirs.joined(" ")):
            return ours.joined(" "), theirs.joined(" ")
        return ours.individuals, theirs.individuals
    return _spelt_as(ours, theirs), _spelt_as(theirs, ours)


def _spelt_as(names: Sequence[str], model: Sequence[str]) -> list[str]:
    if not isinstance(names, SampleIds):
        return list(names)
    known = set(model)
    return max(names.individuals, names.joined("_"), key=lambda spelling: len(known.intersection(spelling)))


def _default_index_counts(ours: Axis, theirs: Axis, name: str) -> bool:
    """A default index is both what a file's row numbers become and what a table made from an array gets.
    It counts as labels where the other side holds some of its numbers, and positions cannot be meant."""
    numbered, other = (ours, theirs) if ours.is_default_index else (theirs, ours)
    if other.names is None or first_row_number(other.names) is not None:
        return False
    labels, numbers = set(other.names), set(map(str, range(numbered.length)))
    sides = ("A", name) if ours.is_default_index else (name, "A")
    if labels <= numbers and (other.length != numbered.length or ours.item == "column"):
        return True
    if labels == numbers and other.length == numbered.length:
        raise InputError(
            f"{sides[0]} has pandas' default index, 0, 1, 2..., and {sides[1]} has the same labels in "
            f"another order ({some(other.names, 3)}). {_BY_NAME}{_BY_POSITION['row']}"
        )
    if labels & numbers and other.length == numbered.length:
        logger.warning("%s has pandas' default index, so it pairs with %s by position, not by label", *sides)
    return False


def _has_only_row_numbers(ours: list[str], theirs: list[str], item: str, name: str) -> bool:
    """R writes 1, 2, 3... and pandas 0, 1, 2... for rows without names. Such numbers still identify rows
    where the other side has some of them, shuffled or thinned out."""
    our_start, their_start = first_row_number(ours), first_row_number(theirs)
    if our_start is None and their_start is None:
        return False
    if our_start is not None and their_start is not None:
        if len(ours) == len(theirs):
            return True
    else:
        numbers, names = map(set, (theirs, ours) if our_start is None else (ours, theirs))
        if names <= numbers:
            return False
        if not any(map(_WHOLE_NUMBER.fullmatch, names)):
            return True
    by_name = _BY_NAME * (item == "row")
    raise InputError(
        f"A has {len(ours):,} {item}s, named {ours[0]!r} to {ours[-1]!r}, and {name} has "
        f"{len(theirs):,}, named {theirs[0]!r} to {theirs[-1]!r}. These do not match, and may be mere "
        f"{item} numbers. {by_name}{_BY_POSITION[item]}"
    )
