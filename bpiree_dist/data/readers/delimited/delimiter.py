"""Find the character that separates the cells."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from bpiree_dist.data.readers.delimited.numbers import is_number
from bpiree_dist.data.readers.delimited.records import SEPARATOR, is_blank, records
from bpiree_dist.data.readers.options import ReadOptions, setting
from bpiree_dist.data.readers.text import Line, Unsplit
from bpiree_dist.errors import InputError

NAMES = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces", SEPARATOR: "nothing"}
_CELLS_TRIED = 30
_ROWS_TRIED = 60
_ONE_NUMBER = re.compile(r'(?:[-+]?[0-9]+)(?:,([0-9]+)([eE][-+]?[0-9]+)?)?|NA|""')


def find_delimiter(name: str, lines: Sequence[Line], options: ReadOptions, as_response: bool) -> str:
    """The candidate that gives the most regular table of numbers; `SEPARATOR` for a single column."""
    if options.delimiter is not None:
        return options.delimiter
    candidates = "\t;|" if options.decimal == "," else "\t;,|"
    tables = {delimiter: _table(lines, delimiter, name) for delimiter in candidates + " "}
    scores = {delimiter: _score(rows) for delimiter, rows in tables.items() if _width(rows) > 1}
    marks = [delimiter for delimiter in scores if delimiter != " "]
    if " " in scores and (
        not _spaces_separate(tables[" "], marks) or ("\t" in marks and _tabs_are_exact(lines))
    ):
        del scores[" "]
    if not scores:
        return SEPARATOR
    best = max(scores, key=scores.__getitem__)
    is_open = best == "," and options.decimal is None and _width(tables[best]) == 2
    return SEPARATOR if is_open and _is_one_column_with_decimal_commas(name, lines, as_response) else best


def _table(lines: Sequence[Line], delimiter: str, name: str) -> list[tuple[int, list[str]]]:
    """The widths and first cells of the last rows, which are clear of any title."""
    found = []
    with suppress(Unsplit):  # the sample may end inside a quote
        for _, record in records(lines, delimiter, name):
            if not is_blank(record) and not record.startswith("#"):
                found.append(record)
    return [
        (
            record.count(SEPARATOR) + 1,
            [c.strip() for c in record.split(SEPARATOR, _CELLS_TRIED)[:_CELLS_TRIED]],
        )
        for record in found[-_ROWS_TRIED:]
    ]


def _width(rows: list[tuple[int, list[str]]]) -> int:
    """The usual width of the rows that are split at all, if at least half of them are."""
    split = Counter(width for width, _ in reversed(rows) if width > 1)
    return split.most_common(1)[0][0] if split and 2 * split.total() >= len(rows) else 1


def _score(rows: list[tuple[int, list[str]]]) -> float:
    width = _width(rows)
    regular = [cells[1:] for count, cells in rows if count == width]
    numeric = sum(is_number(cell) for cells in regular for cell in cells) / sum(map(len, regular))
    return (0.1 + numeric) * len(regular) / len(rows)


def _spaces_separate(rows: list[tuple[int, list[str]]], marks: list[str]) -> bool:
    """Spaces also occur inside labels ("wild type", "grade 2") and after other delimiters."""
    width = _width(rows)
    regular = [cells for count, cells in rows if count == width]
    if any(mark in cell and not is_number(cell) for cells in regular for cell in cells for mark in marks):
        return False
    firsts = [cells[0] for cells in regular]
    mostly_numbers = 2 * sum(map(is_number, firsts)) >= len(firsts)
    return (
        mostly_numbers
        or width > 3
        or any(len(set(part)) == len(part) for part in (firsts, _seconds(regular)))
    )


def _tabs_are_exact(lines: Sequence[Line]) -> bool:
    """Whether tabs give the header and each row one width, where blanks do not, as with "14 March 2020"."""
    texts = [text for _, text in lines[:_ROWS_TRIED] if "\t" in text]
    return len({text.count("\t") for text in texts}) == 1 < len({len(text.split()) for text in texts})


def _seconds(rows: list[list[str]]) -> list[str]:
    """PLINK's tables repeat the family in the first column, and name the individual in the second."""
    return [cells[1] if len(cells) > 2 else "" for cells in rows]


def _is_one_column_with_decimal_commas(name: str, lines: Sequence[Line], as_response: bool) -> bool:
    """Lines such as 1,5 are one number each or two."""
    texts = [text.strip() for _, text in lines if text.strip() and not text.startswith("#")]
    matches = [_ONE_NUMBER.fullmatch(text) for text in texts]
    start = next((index for index, match in enumerate(matches) if match), len(matches))
    body = [match for match in matches[start:] if match]
    if not body or len(body) < len(matches) - start or (start and "," in texts[start - 1]):
        return False
    if any(
        not match[1] or match[2] or match[0].startswith("-0,") or re.match("0.", match[1]) for match in body
    ):
        return True
    wholes = [match[0].partition(",")[0] for match in body]
    if start and len(set(wholes)) < len(wholes):
        return True  # one name above, and no row names below
    if not start and not as_response:
        return False
    raise InputError(
        f"lines of {name} such as {body[0][0]!r} may be one number or two cells: "
        f"give {setting('decimal', ',')} or {setting('delimiter', ',')}"
    )
