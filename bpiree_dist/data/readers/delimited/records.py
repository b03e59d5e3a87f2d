"""Split lines into cells.

A record keeps its cells in one string, joined by a separator that text does not use: a row of 100,000
cells is then one object, which Arrow splits and parses at once.
"""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice

from bpiree_dist.data.limits import LONGEST_CELL, LONGEST_ROW, beyond_limit
from bpiree_dist.data.readers.text import Line, Unsplit, check_cells

SEPARATOR = "\x1f"
EMPTY_CELL = '""'  # a line of just this is how pandas writes a gap in a single column
_LONGEST_QUOTE = 100  # lines
_BLANKS = re.compile(r"[ \t]+")


def records(lines: Iterable[Line], delimiter: str, name: str) -> Iterator[Line]:
    """Each record, with the number of its first line. A space as delimiter means any run of blanks."""
    lines = iter(lines)
    for number, line in lines:
        if len(line) > LONGEST_CELL:
            check_cells((number, line), delimiter, name)
        if '"' not in line or (line.startswith("#") and line.count('"') % 2):
            yield number, _unquoted(line, delimiter)
            continue
        more = islice(lines, _LONGEST_QUOTE)
        while (record := _quoted(line, delimiter)) is None:
            if (following := next(more, None)) is None or _is_past_closing(line):
                raise Unsplit(
                    f"line {number} of {name} opens a quote that is not closed within "
                    f"{_LONGEST_QUOTE} lines and {csv.field_size_limit():,} characters"
                )
            line += "\n" + following[1]
            if len(line) > LONGEST_ROW:
                raise beyond_limit(name, number, LONGEST_ROW, "characters in a row")
            check_cells((number, line), delimiter, name)
        yield number, record


def cells_of(record: str) -> list[str]:
    return [cell.strip() for cell in record.split(SEPARATOR)]


def is_blank(record: str) -> bool:
    return not record.strip()  # Python counts the separator as white space


def _unquoted(line: str, delimiter: str) -> str:
    if delimiter != " ":
        return line.replace(delimiter, SEPARATOR)
    line = line.strip(" \t")
    return _BLANKS.sub(SEPARATOR, line) if "  " in line or "\t" in line else line.replace(" ", SEPARATOR)


def _is_past_closing(line: str) -> bool:
    """Whether a quote that is still open holds more than the parser takes."""
    return len(line) - line.rindex('"') > csv.field_size_limit()


def _quoted(line: str, delimiter: str) -> str | None:
    """None while a quote is open. Only the part up to the last quote needs the slower parser."""
    if delimiter == " ":
        line = line.replace("\t", " ").strip(" ")
    cut = line.find(delimiter, line.rindex('"'))
    head = line if cut < 0 else line[:cut]
    try:
        # The parser asks for the second line only if a quote is still open.
        rows = csv.reader([head, ""], delimiter=delimiter, skipinitialspace=True)
        cells = next(rows)
    except csv.Error:
        return None
    if rows.line_num > 1:
        return None
    if cells == [""] and cut < 0:
        return EMPTY_CELL
    return SEPARATOR.join(cells if cut < 0 else [*cells, _unquoted(line[cut + 1 :], delimiter)])
