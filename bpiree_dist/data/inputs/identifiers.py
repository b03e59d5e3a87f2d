"""Look through a table for A's identifiers, so that rows which have some are never paired by position."""

import logging
import re
from collections.abc import Sequence
from typing import NamedTuple

from bpiree_dist.data.cells import Cells
from bpiree_dist.data.inputs.axes import Axis, first_row_number
from bpiree_dist.data.source import SampleIds
from bpiree_dist.errors import InputError

logger = logging.getLogger("bpiree_dist")

_WHOLE_NUMBER = re.compile(r"0*([0-9]+)(?:\.0*)?")
_FRACTION = re.compile(r"[-+]?[0-9]*[.,][0-9]*[1-9][0-9]*([eE][-+]?[0-9]+)?")
_GAPS = frozenset(("", "na", "nan", "<na>", "none"))
_BEYOND_CHANCE = 8  # so many distinct numbers in common are no accident
_NEARLY_ALL = 0.9
_OUTER_COLUMNS = 100  # of a great many tasks, only so many at each end are searched


class _Identifiers:
    """A's, in a form that survives a spreadsheet or a column of floats."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self.count = len(set(names))
        forms = [names.individuals, names.joined("_")] if isinstance(names, SampleIds) else []
        self.by_key = {
            _key(spelling): name
            for form in (*forms, names)
            for spelling, name in zip(form, names, strict=True)
        }
        self.keys = self.by_key.keys() - _GAPS
        keys = set(map(_key, names))
        self.are_distinct = len(keys) == len(names)
        are_numbers = all(key.isascii() and key.isdigit() and len(key) < 20 for key in keys)
        self.are_serial = are_numbers and max(map(int, keys)) - min(map(int, keys)) < 10 * len(keys)
        """They lie so close together that a column of ranks or days may hold the same numbers."""

    def shared(self, cells: Sequence[str]) -> int:
        return len(self.keys.intersection(map(_key, cells)))

    def share_of(self, cells: Sequence[str]) -> float:
        """How much the shorter of the two lists has in common with the other."""
        return self.shared(cells) / max(min(len(cells), self.count), 1)

    def fill(self, cells: Sequence[str]) -> bool:
        """Whether a whole column holds these identifiers."""
        if not self.are_serial:
            return self.shared(cells) > 2 and self.share_of(cells) > 0.5
        is_distinct = len(set(cells)) > _NEARLY_ALL * len(cells)
        return is_distinct and self.shared(cells) >= _BEYOND_CHANCE and self.share_of(cells) > _NEARLY_ALL

    def spelling_of(self, cells: Sequence[str]) -> list[str]:
        return [self.by_key.get(_key(cell), cell) for cell in cells]

    def stand_as(self, cells: Sequence[str]) -> bool:
        """Whether pairing by these cells is pairing by position."""
        names = self.names.individuals if isinstance(self.names, SampleIds) else self.names
        is_same = list(map(_key, cells)) in (list(map(_key, names)), list(map(_key, self.names)))
        are_row_numbers = first_row_number(cells) is not None and first_row_number(names) is not None
        return is_same or (are_row_numbers and len(cells) == len(names))


class _Column(NamedTuple):
    position: int
    cells: list[str]


def identified(theirs: Axis, ours: Axis, name: str) -> Axis:
    """The rows of the table `name`, labelled by the column that holds A's identifiers if one clearly does.

    It is an error if a column holds them and is also used as data, or may hold them by chance.
    """
    if not _has_identifiers(ours):
        _refuse_unused_identifiers(ours, theirs, name)
    if ours.names is None or theirs.cells is None or theirs.cells.width < 2:
        return theirs
    own_names = theirs.names if theirs.names and _has_identifiers(theirs) else ()
    if (own_names or isinstance(theirs.names, SampleIds)) and _cover(theirs, ours):
        return theirs
    known = _Identifiers(ours.names)
    own = known.share_of(own_names)
    found = [column for column in _holding(theirs.cells, known) if known.share_of(column.cells) > own]
    if known.are_serial and found:
        found = _without_ranks(found, theirs, ours, known)
    if not _has_identifiers(ours):  # a column that counts the rows, as A's names do, is no evidence
        used = () if own_names else theirs.cells.used
        found = [column for column in found if column.position in used or not known.stand_as(column.cells)]
    if not found:
        return theirs
    for column in found:
        is_grouping = not known.are_distinct and known.stand_as(column.cells)  # as where donors name the rows
        if column.position in theirs.cells.used and not is_grouping:
            raise _refusal(theirs.cells, column.position, name, ours.item, "holds")
    if any(known.stand_as(column.cells) for column in found):
        return theirs._replace(names=ours.names, is_default_index=False)
    clear = [column for column in found if known.share_of(column.cells) > _NEARLY_ALL]
    readings = [known.spelling_of(column.cells) for column in clear]
    is_settled = bool(readings) and all(reading == readings[0] for reading in readings)
    if not is_settled or known.are_serial or not known.are_distinct or isinstance(theirs.names, SampleIds):
        raise _refusal(theirs.cells, (clear or found)[0].position, name, ours.item, "may hold")
    logger.info(
        "%s holds the identifiers of A's %ss", _title(theirs.cells, clear[0].position, name), ours.item
    )
    return theirs._replace(names=readings[0], is_default_index=False)


def _cover(theirs: Axis, ours: Axis) -> bool:
    """Whether the names on one side are all among those on the other."""
    return len(set(theirs.names or ()) & set(ours.names or ())) == min(ours.length, theirs.length)


def _without_ranks(found: list[_Column], theirs: Axis, ours: Axis, known: _Identifiers) -> list[_Column]:
    """Ranks hold serial identifiers by chance. Titles tell them apart, where one is that of identifiers."""
    from bpiree_dist.data.readers.columns import is_counter_name, is_identifier_name

    assert theirs.cells is not None
    titles = theirs.cells.names or [""] * theirs.cells.width
    titled = [
        column
        for column in found
        if is_identifier_name(titles[column.position]) and not is_counter_name(titles[column.position])
    ]
    has_named_rows = not is_counter_name(theirs.cells.row_title or "") and _cover(theirs, ours)
    return titled if has_named_rows or any(known.stand_as(column.cells) for column in titled) else found


def _has_identifiers(axis: Axis) -> bool:
    return axis.names is not None and first_row_number(axis.names) is None


def _key(cell: str) -> str:
    number = _WHOLE_NUMBER.fullmatch(cell := cell.strip())
    return number[1] if number else cell.casefold()


def _holding(cells: Cells, known: _Identifiers) -> list[_Column]:
    """A sample rules most columns out. A lone column in use is what the user asked for, whatever it holds."""
    used = sorted(cells.used)
    skipped = set(used if len(used) == 1 else used[_OUTER_COLUMNS:-_OUTER_COLUMNS])
    searched = [index for index in range(cells.width) if index not in skipped]
    least = 0.5 if known.are_serial else 0.2
    samples = zip(searched, cells.sample(searched), strict=True)
    likely = [index for index, sample in samples if known.share_of(sample) > least]
    columns = map(_Column, likely, cells.read(likely) if likely else (), strict=True)
    return [column for column in columns if known.fill(column.cells)]


def _refuse_unused_identifiers(ours: Axis, theirs: Axis, name: str) -> None:
    """A's own identifiers may stand in a column that was ignored, or taken for a feature."""
    cells = theirs.cells if theirs.cells is not None and theirs.cells.width > 1 else None
    if ours.cells is None or not ours.cells.suspects or (cells is None and not _has_identifiers(theirs)):
        return
    samples = zip(ours.cells.suspects, ours.cells.sample(ours.cells.suspects), strict=True)
    for position in (position for position, sample in samples if _are_distinct_labels(sample)):
        if not _are_distinct_labels(labels := ours.cells.read([position])[0]):
            continue
        known = _Identifiers(labels)
        columns = [list(theirs.names or ())] * _has_identifiers(theirs)
        columns += [] if cells is None else [column.cells for column in _holding(cells, known)]
        columns = [column for column in columns if known.fill(column)]
        if columns and not any(map(known.stand_as, columns)):
            raise InputError(
                f"{_title(ours.cells, position, 'A')} holds identifiers that {name} has in another order: "
                f"give bp.read(A, id_column={position}) (--id-column {position}). If the rows correspond as "
                "they stand, give match='position' (--match position)"
            )


def _are_distinct_labels(cells: Sequence[str]) -> bool:
    return len(set(cells)) == len(cells) > 0 and not any(map(_FRACTION.fullmatch, cells))


def _title(cells: Cells, position: int, name: str) -> str:
    title = f"{cells.names[position]!r:.60}, " if cells.names else ""
    return f"column {position} of {name} ({title}counting from 0)"


def _refusal(cells: Cells, position: int, name: str, item: str, verb: str) -> InputError:
    other_way = f" (--b-id-column {position})" if name == "B" else ", or name it ID in the file"
    return InputError(
        f"{_title(cells, position, name)} {verb} the identifiers of A's {item}s: "
        f"give bp.read(..., id_column={position}){other_way}"
        + ". If it does not, give match='position' (--match position)"
        * (item == "row")
    )
