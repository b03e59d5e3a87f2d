"""Find the row of B that belongs to each row of A."""

import logging
from collections import Counter
from collections.abc import Sequence

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Indices

logger = logging.getLogger("bpiree_dist")

_BY_POSITION = "If the rows correspond as they stand, give match='position' (--match position)"


def match_rows(ours: Sequence[str] | None, theirs: Sequence[str] | None, match: str) -> Indices | None:
    """For each of A's names, its position among B's, or −1. None means that rows pair by position."""
    if match == "position":
        return None
    if ours is None or theirs is None:
        if match == "names":
            raise InputError(
                f"match='names' needs row identifiers, and {'A' if ours is None else 'B'} has none"
            )
        if ours is not None or theirs is not None:
            logger.info("rows are paired by position: only %s has identifiers", "B" if ours is None else "A")
        return None
    ours, theirs = list(ours), list(theirs)
    if ours == theirs:
        return None
    if match == "auto" and _has_only_row_numbers(ours, theirs):
        logger.info("rows are paired by position: row numbers are no identifiers")
        return None
    from bpiree_dist.data.readers.options import some

    wanted = set(ours)
    for side, names in (("A", ours), ("B", [name for name in theirs if name in wanted])):
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(
                f"rows cannot be matched by identifier: {side} repeats {some(repeated)}. {_BY_POSITION}"
            )
    places = {name: index for index, name in enumerate(theirs) if name}
    rows = np.array([places.get(name, -1) for name in ours])
    if not (found := int((rows >= 0).sum())):
        raise InputError(
            f"the row identifiers of A ({some(ours, 3)}) and of B ({some(theirs, 3)}) do not match. "
            f"{_BY_POSITION}"
        )
    logger.info("matched %d of A's %d rows to B by identifier", found, len(ours))
    if unused := [name for name in theirs if name not in wanted]:
        logger.warning("%d rows of B match no row of A, and are not used: %s", len(unused), some(unused))
    return rows


def unmatched(names: Sequence[str], rows: Indices) -> InputError:
    from bpiree_dist.data.readers.options import some

    absent = [names[index] for index in np.flatnonzero(rows < 0).tolist()]
    return InputError(
        f"the row identifiers do not all match: B lacks {len(absent):,} of A's {len(rows):,} "
        f"({some(absent)}). To leave those rows out, give drop_missing=True (--drop-missing). {_BY_POSITION}"
    )


def _has_only_row_numbers(ours: list[str], theirs: list[str]) -> bool:
    """R writes 1, 2, 3... and pandas 0, 1, 2... for rows without names. Such numbers still identify rows
    where the other side has some of them, shuffled or thinned out."""
    our_start, their_start = _first_row_number(ours), _first_row_number(theirs)
    if our_start is None and their_start is None:
        return False
    if our_start is not None and their_start is not None:
        if len(ours) == len(theirs):
            return True
    else:
        numbers, names = map(set, (theirs, ours) if our_start is None else (ours, theirs))
        if names <= numbers:
            return False
        if not any(name.isdigit() for name in names):
            return True
    raise InputError(
        f"A has {len(ours):,} rows, named {ours[0]!r} to {ours[-1]!r}, and B has {len(theirs):,}, named "
        f"{theirs[0]!r} to {theirs[-1]!r}. These do not match, and may be mere row numbers. If they are "
        f"identifiers, give match='names' (--match names). {_BY_POSITION}"
    )


def _first_row_number(names: list[str]) -> int | None:
    for start in (0, 1):
        if all(name == str(number) for number, name in enumerate(names, start)):
            return start
    return None
