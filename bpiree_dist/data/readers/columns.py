"""Decide which columns of a table are features, responses and row identifiers."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from numbers import Integral
from typing import Any

import numpy as np

from bpiree_dist.data.cells import Cells
from bpiree_dist.data.readers.options import ReadOptions, setting, some, suggestion
from bpiree_dist.data.source import SampleIds
from bpiree_dist.data.spelling import folded, respelt
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Indices

Cell = int | float | str | None
"""A sampled value: int only where it is written as a whole number, and None for a gap."""

SAVED_INDEX = re.compile(r"|Unnamed: ?\d+(\.\d+)?|\.\.\.1|__index_level_\d+__|row[._ ]?names?", re.I)
_SUBJECTS = "sample|subject|patient|participant|individual|person|cell|row|record|obs|observation|case|animal"
_IDENTIFIER = re.compile(rf"#?(id|iid|eid|uid|identifier|barcode|({_SUBJECTS})[._ -]?(id|name))", re.I)
_LIKELY_IDENTIFIER = re.compile(
    rf"(?i:({_SUBJECTS}|index|idx|name|key|no|nr|gene|probe|accession)s?([._ -]?(no|nr|number))?\.?"
    r"|.*[._ -]e?id|id[._ -][a-z]+)|.*[a-z](ID|Id)"
)
_COUNTER = re.compile(r"((row|record|obs|observation|index|idx)s?[._ -]?)?(no|nr|number|id)?\.?", re.I)
_QUANTITY = re.compile(r"[<>~$€£(]+ ?[-\d.,]+\)?|[-\d.,]+ ?[%€$]|-?\d+([.,]\d+ ?| )[^\W\d]+")
_PLINK_IDENTIFIERS = ("FID", "IID", "SID", "PAT", "MAT")
_PLINK_REACH = 8  # columns
_MOST_SUSPECTS = 8


@dataclass
class Roles:
    """The positions of a table's columns, by what they are used for."""

    features: Indices
    targets: list[int]
    identifiers: list[int]
    is_plink: bool = False
    """The identifiers are PLINK's individual, perhaps after its family, and -9 marks a missing response."""
    notes: list[str] = field(default_factory=list)
    categories: set[int] = field(default_factory=set)
    """Those whose cells are labels, even where they look like numbers."""
    ignored: list[int] = field(default_factory=list)

    def searchable(self, cells: Cells, options: ReadOptions, as_response: bool) -> Cells | None:
        """The table's cells, told what its columns are used for; None if the user named its identifiers."""
        if options.id_column is not None or options.row_names or options.transpose:
            return None
        cells.used = {*self.targets} if self.targets or not as_response else {*self.features.tolist()}
        if self.identifiers and cells.names:
            cells.row_title = cells.names[self.identifiers[-1]]
        if not as_response:
            leading = self.features[:_MOST_SUSPECTS].tolist()
            named = [index for index in leading if cells.names and is_identifier_name(cells.names[index])]
            cells.suspects = self.ignored[:_MOST_SUSPECTS] + named
        return cells

    def row_names(self, columns: Sequence[list[str]]) -> list[str] | None:
        """From the text of the identifier columns."""
        if self.is_plink:
            return SampleIds(*reversed(columns))
        return list(map("_".join, zip(*columns, strict=True))) or None


def locate(
    name: str, option: str, wanted: Sequence[str | int], names: Sequence[str] | None, width: int
) -> list[int]:
    """The positions of columns that an option gives by name or by position."""
    places: dict[str, list[int]] = {}
    for index, column in enumerate(names if wanted and names is not None else ()):
        places.setdefault(column, []).append(index)
    found = []
    for item in wanted:
        is_position = isinstance(item, Integral) or re.fullmatch(r"-?[0-9]+", str(item))
        matches = places.get(str(item), [])
        if not matches and not is_position:
            matches = [i for i, column in enumerate(names or ()) if folded(column) == folded(str(item))]
        if len(matches) > 1:
            spelt = list(dict.fromkeys(names[i] for i in matches)) if names else []
            raise InputError(
                f"{name} has {len(matches)} columns named {some(spelt)}; give {setting(option)} "
                f"{'the exact name, or ' * (len(spelt) > 1)}a position, such as {matches[0]} or {matches[1]}"
            )
        if not matches and not (is_position and -width <= int(item) < width):
            known = f"its {width:,} columns have no names, so give a position, from 0 (or -1 for the last)"
            if names is not None:
                known = f"its columns are {some(names, 12)}{suggestion(str(item), list(names))}"
            raise InputError(f"{setting(option, item)} is not a column of {name}: {known}")
        found.append(matches[0] if matches else int(item) % width)
    if len(set(found)) < len(found):
        raise InputError(f"{setting(option)} names a column of {name} twice")
    return found


def is_identifier_name(text: str) -> bool:
    return bool(_IDENTIFIER.fullmatch(text) or _LIKELY_IDENTIFIER.fullmatch(text))


def is_counter_name(text: str) -> bool:
    """Whether a column of this name may only count the rows."""
    return text.lower() != "id" and bool(SAVED_INDEX.fullmatch(text) or _COUNTER.fullmatch(text))


def plink_columns(names: Sequence[str] | None) -> list[int]:
    """The positions of FID and IID, of an IID that comes first and alone, or none."""
    titles = [text.lstrip("#").upper() for text in (names or ())[:_PLINK_REACH]]
    if "FID" in titles and "IID" in titles:
        return [titles.index("FID"), titles.index("IID")]
    return [0] if names and len(names) > 1 and names[0] in ("IID", "#IID") else []


def assign_roles(
    name: str,
    names: Sequence[str] | None,
    width: int,
    sample: Callable[[int], list[Cell]] | None,
    options: ReadOptions,
    as_response: bool,
) -> Roles:
    """Share out the columns. `sample` gives the first values of a column; without it, nothing is guessed.

    In a table that is read as B, every column that is left is a response. With `transpose`, `target`
    and `ignore` mean rows of the table, and are left to the caller.
    """
    target, ignore = ((), ()) if options.transpose else (options.target, options.ignore)
    targets = locate(name, "target", target, names, width)
    unused = set(locate(name, "ignore", ignore, names, width))
    roles = Roles(np.empty(0, np.int64), targets, [], ignored=sorted(unused))
    if options.categorical and options.transpose:
        raise InputError(f"{setting('categorical')} does not apply to a table that is transposed")
    roles.categories = set(locate(name, "categorical", options.categorical, names, width))
    modelled = _model_columns(names, options)
    taken = {*targets, *unused, *modelled, *roles.categories}
    if options.id_column is not None:
        roles.identifiers, roles.is_plink = _given_identifiers(name, options.id_column, names, width)
    elif options.row_names:
        roles.identifiers = [0]
    elif options.row_names is None and width > 1:
        plink = plink_columns(names)
        if names is None and as_response and sample is not None and not taken & {0, 1}:
            plink = [0, 1] * _is_headless_plink(name, width, sample, bool(targets))
        if plink and plink[-1] not in taken:
            roles.identifiers, roles.is_plink = [index for index in plink if index not in taken], True
        elif sample is not None:
            roles.identifiers = _find_identifier(name, names, sample, taken)
    if names is not None and options.row_names is not False:
        spare = _pedigree(name, names, as_response) | (_saved_indexes(names, sample) if sample else set())
        spare -= {index for index in spare if options.are_covariates and names[index].upper() == "SEX"}
        spare -= {*taken, *roles.identifiers}
        if spare:
            roles.notes.append(f"left out as bookkeeping: {some([names[index] for index in sorted(spare)])}")
        unused |= spare
    if roles.identifiers and sample is not None:
        last = roles.identifiers[-1]
        roles.notes.append(f"row names in {describe_column(last, names)}: {some(sample(last)[:2])}, ...")
    rest = np.setdiff1d(np.arange(width), [*targets, *unused, *roles.identifiers]).astype(np.int64)
    if not as_response or options.transpose:
        roles.features = rest
    elif not targets:
        roles.targets = rest.tolist()
    _keep_to_model(roles, modelled, options)
    if among_features := [index for index in sorted(roles.categories) if index in roles.features]:
        raise category_in_a(name, among_features[0], names)
    return roles


def category_in_a(name: str, index: int, names: Sequence[str] | None) -> InputError:
    column = names[index] if names and names[index] else index
    return InputError(
        f"column {column!r} of {name} holds categories, and a feature must be a number. Leave it out with "
        f"{setting('ignore', column)} and give it among the covariates, or make a 0/1 column for each "
        "category. If its values are amounts, give it a type of numbers"
    )


def _model_columns(names: Sequence[str] | None, options: ReadOptions) -> dict[int, bool]:
    """Where a model's columns stand, and whether it has each as categories.

    Features are found all or not at all, so that what is said of a misfit describes the whole table.
    """
    wanted = [name for name, _ in options.model_columns if name is not None]
    if not wanted or names is None or options.transpose:
        return {}
    has_levels = [levels is not None for _, levels in options.model_columns]
    by_name = dict(zip(respelt(wanted, names), has_levels, strict=True))
    found = {index: by_name[name] for index, name in enumerate(names) if name in by_name}
    is_whole = len(found) == len(wanted) == len({names[index] for index in found})
    return found if is_whole or options.are_covariates else {}


def _keep_to_model(roles: Roles, modelled: dict[int, bool], options: ReadOptions) -> None:
    """In `predict`, the model says which columns are read, and which of them are categories."""
    if not options.are_covariates:
        if modelled and np.isin(list(modelled), roles.features).all():
            roles.features = np.array(sorted(modelled), np.int64)
        return
    if not modelled and len(roles.targets) == len(options.model_columns):  # they pair by position
        pairs = zip(roles.targets, options.model_columns, strict=True)
        modelled = {index: levels is not None for index, (_, levels) in pairs}
    roles.targets = [index for index in roles.targets if index in modelled] or roles.targets
    roles.categories |= {index for index, has_levels in modelled.items() if has_levels}


def describe_column(index: int, names: Sequence[str] | None) -> str:
    """A column of a table, counted from 1 as editors and spreadsheets do."""
    return f"column {index + 1}" + (f" ({names[index][:60]!r})" if names and names[index] else "")


def text_column_advice(index: int, names: Sequence[str] | None) -> str:
    column = names[index] if names and names[index] else index
    return (
        f"If the column is not a feature, give {setting('target', column)}, {setting('id_column', column)} "
        f"or {setting('ignore', column)}"
    )


def _given_identifiers(
    name: str, given: Any, names: Sequence[str] | None, width: int
) -> tuple[list[int], bool]:
    """Their positions, and whether they are PLINK's, as those in a tuple or on both sides of a comma are."""
    if isinstance(given, str) and given.count(",") == 1 and given not in (names or ()):
        given = tuple(given.split(","))
    if isinstance(given, tuple) and len(given) not in (1, 2):
        raise InputError(f"{setting('id_column')} takes one column, or two for the family and the individual")
    is_plink = isinstance(given, tuple)
    return locate(name, "id_column", given if is_plink else [given], names, width), is_plink


def _is_headless_plink(name: str, width: int, sample: Callable[[int], list[Cell]], has_target: bool) -> bool:
    if width < 3 or not _are_distinct_labels(individuals := sample(1)):
        return False
    families = sample(0)
    if _is_text(individuals) or (len(individuals) > 3 and families == individuals):
        return True
    are_row_names = _is_text(families) and _are_distinct_labels(families)
    is_labelled = not are_row_names and not any(isinstance(cell, float) for cell in families)
    stands_out = len(set(families)) == 1 or _is_text(families) or not _are_distinct_labels(sample(2))
    if len(individuals) >= 8 and is_labelled and stands_out and not has_target:
        raise InputError(
            f"the first two columns of {name} may be PLINK's family and individual ({some(individuals, 3)}). "
            f"Give {setting('id_column', '0,1')} if they are, else {setting('row_names', False)}"
        )
    return False


def _pedigree(name: str, names: Sequence[str], as_response: bool) -> set[int]:
    """What PLINK's tables say of a sample before its phenotypes or genotypes."""
    titles = [text.lstrip("#").upper() for text in names[:_PLINK_REACH]]
    if not plink_columns(names):
        return {0} if as_response and titles[0] == "FID" and len(names) > 1 else set()
    spare = set(_PLINK_IDENTIFIERS)
    if "MAT" in titles or ".psam" in name.lower():
        spare |= {"SEX"} if as_response else {"SEX", "PHENOTYPE"}
    return {index for index, title in enumerate(titles) if title in spare}


def _saved_indexes(names: Sequence[str], sample: Callable[[int], list[Cell]]) -> set[int]:
    """Those that a table picked up each time it was saved."""
    unnamed = [index for index, text in enumerate(names) if SAVED_INDEX.fullmatch(text)][:4]
    return {i for i in unnamed if len(names) > 1 and (_is_run if i > 1 else _are_distinct_labels)(sample(i))}


def _find_identifier(
    name: str, names: Sequence[str] | None, sample: Callable[[int], list[Cell]], taken: set[int]
) -> list[int]:
    named = [i for i, text in enumerate(names or ()) if _IDENTIFIER.fullmatch(text) and i not in taken]
    named = [i for i in named[:4] if not any(isinstance(cell, float) and cell % 1 for cell in sample(i))]
    if names and not named and is_identifier_name(names[-1]) and len(names) - 1 not in taken:
        last = sample(len(names) - 1)
        named = [len(names) - 1] * (_is_text(last) and _are_distinct_labels(last) and not _is_text(sample(0)))
    levels = len(list(takewhile(SAVED_INDEX.fullmatch, (names or ())[:-1])))
    if levels > 1 and not taken & set(range(levels)) and not _are_distinct_labels(sample(0)):
        return [*range(levels)]  # pandas' MultiIndex
    first = 0
    if names and len(names) > 2 and SAVED_INDEX.fullmatch(names[0]) and _is_run(sample(0)) and 0 not in taken:
        # R and pandas put their row numbers before the table's own identifiers.
        own = _are_distinct_labels(sample(1)) and (_is_text(sample(1)) or is_identifier_name(names[1]))
        first = 1 if (named or own) and 1 not in taken else 0
    title, cells = names[first] if names else None, sample(first)
    if first in taken:
        return named[:1]
    if title is not None and SAVED_INDEX.fullmatch(title):
        return [first]
    if named and (first == named[0] or not _is_text(cells)) and not (first < named[0] and _is_run(cells)):
        return named[:1]
    if _is_text(cells):
        is_named = title is not None and is_identifier_name(title)
        are_names = len({cell for cell in cells if not _QUANTITY.fullmatch(str(cell))}) > 0.9 * len(cells)
        return [first] if is_named or are_names else named[:1]
    if title is not None and is_identifier_name(title) and _are_distinct_labels(cells):
        return [first]
    if _may_be_index(cells, sample(first + 1) if title is None else None):
        raise InputError(
            f"{describe_column(first, names)} of {name} holds {some(cells[:4])}, ...: that may be an index "
            f"or data. Give {setting('row_names', True)} if it names the rows, "
            f"else {setting('row_names', False)}"
        )
    return named[:1]


def _is_text(cells: list[Cell]) -> bool:
    return 2 * sum(isinstance(cell, str) for cell in cells) > len(cells)


def _are_distinct_labels(cells: list[Cell]) -> bool:
    return all(isinstance(cell, int | str) for cell in cells) and len(set(cells)) == len(cells)


def _is_run(cells: list[Cell]) -> bool:
    """Whether these are consecutive whole numbers, in any order."""
    whole = {cell for cell in cells if isinstance(cell, int | float) and cell % 1 == 0}
    return len(whole) == len(cells) > 0 and max(whole) - min(whole) == len(cells) - 1


def _may_be_index(cells: list[Cell], unnamed_neighbour: list[Cell] | None) -> bool:
    if _is_run(cells):
        return len(cells) >= 5 or (
            len(cells) >= 3 and cells in ([*range(len(cells))], [1, 2, 3], [1, 2, 3, 4])
        )
    whole = [cell for cell in cells if isinstance(cell, int) and cell >= 0]
    if len(set(whole)) < max(len(cells), 8):
        return False
    stands_out = unnamed_neighbour is not None and not _are_distinct_labels(unnamed_neighbour)
    return stands_out or whole == sorted(whole)
