"""Find the table in the first lines of a file: its delimiter, its header and where its data start."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, islice

from bpiree_dist.data.readers.columns import Cell
from bpiree_dist.data.readers.delimited.delimiter import NAMES, find_delimiter
from bpiree_dist.data.readers.delimited.header import has_header
from bpiree_dist.data.readers.delimited.numbers import (
    Notation,
    find_notation,
    guess_notation,
    is_number,
    resembles_number,
)
from bpiree_dist.data.readers.delimited.records import EMPTY_CELL, SEPARATOR, cells_of, is_blank, records
from bpiree_dist.data.readers.options import ReadOptions, setting
from bpiree_dist.data.readers.text import Line, TextFile, Unsplit
from bpiree_dist.errors import InputError

_SAMPLED_LINES = 1000
_FEWEST_LINES = 24
_SAMPLED_CHARACTERS = 1 << 20
_MOST_CHARACTERS = 50 << 20  # of the sample, once it has a header and two rows
_JUDGED_CELLS = 20_000
_JUDGED_COLUMNS = 200


@dataclass
class Layout:
    delimiter: str
    notation: Notation
    """That of the table at large, by which its header and identifiers are recognised."""
    width: int
    names: list[str] | None
    first_line: int
    """The number of the line on which the data start."""
    rows: list[str]
    """The first records of data."""
    notes: list[str]

    def sample(self, column: int) -> list[Cell]:
        return [self.notation.read(row.split(SEPARATOR, column + 1)[column].strip()) for row in self.rows]

    def notation_of(self, columns: Sequence[int], name: str, options: ReadOptions) -> Notation:
        """How these columns spell their numbers. The file's others may hold anything, such as lists."""
        rows = self.rows[: max(_FEWEST_LINES, _JUDGED_CELLS // self.width)]
        judged = columns[:_JUDGED_COLUMNS]
        split = (row.split(SEPARATOR, max(judged, default=0) + 1) for row in rows)
        cells = [row[column].strip() for row in split for column in judged if column < len(row)]
        return find_notation(name, cells, list(chain(*map(_leading, rows))), self.delimiter, options)


def find_layout(file: TextFile, options: ReadOptions, as_response: bool) -> Layout:
    lines, declared = _first_lines(file, options.skip_lines or 0)
    delimiter = options.delimiter or declared or find_delimiter(file.path, lines, options, as_response)
    table, comments = _sampled_records(lines, delimiter, file.path)
    length, width = _usual_size(table, delimiter)
    judged = [_leading(record) for _, record in table[: max(_FEWEST_LINES, _JUDGED_CELLS // width)]]
    notation = guess_notation(list(chain(*judged[1:] or judged)), delimiter, options)

    titles = 0 if options.skip_lines is not None else _count_titles(table, length, width)
    (number, first), body = table[titles], [record for _, record in table[titles + 1 :]]
    lacks_corner = _filled(first) == width - 1 and first.count(SEPARATOR) + 1 != length
    lacks_corner &= not _is_named_row(first, notation)
    if width < _filled(first) <= length:
        width = _filled(first)  # the last columns are all gaps so far
    body = [record for record in body if fits(record, width)]
    texts = ([""] * lacks_corner + cells_of(first) + [""] * width)[:width]
    is_header = options.header
    if is_header is None:
        rows = [[notation.read(cell) for cell in _leading(row)[:width]] for row in body[: len(judged)]]
        shown = texts[:_JUDGED_COLUMNS]
        quoted = _is_quoted_alone([text for at, text in lines if at >= number], texts)
        is_header = has_header(
            f"line {number} of {file.path}", shown, list(map(notation.read, shown)), rows, quoted
        )
    if not (is_header and lacks_corner and _names_rows(body, notation)) and not fits(first, width):
        skip = f". If the table starts further down, give {setting('skip_lines')}"
        raise InputError(ragged(file.path, (number, first), width) + skip)

    notes = [f"separated by {NAMES.get(delimiter, repr(delimiter))}"] * (delimiter != SEPARATOR)
    notes += [f"skipped a title of {titles} line{'s' * (titles > 1)}"] * bool(titles)
    if is_header:
        notes.append(f"header on line {number}")
        return Layout(delimiter, notation, width, texts, number + first.count("\n") + 1, body, notes)
    above = [comment for comment in comments if comment[0] < number and options.header is None]
    names = _commented_names(above[-1][1], width) if above else None
    notes.append(f"header in the comment on line {above[-1][0]}" if names else "no header")
    return Layout(delimiter, notation, width, names, number, [first, *body], notes)


def _sampled_records(lines: list[Line], delimiter: str, name: str) -> tuple[list[Line], list[Line]]:
    """The rows and the comments."""
    table: list[Line] = []
    comments: list[Line] = []
    try:
        for line in records(lines, delimiter, name):
            if not is_blank(line[1]):
                (comments if is_comment(line[1]) else table).append(line)
    except Unsplit:  # the sample may end inside a quote; the full pass reports a real fault
        if not table:
            raise
    if not table:
        raise InputError(f"{name} is empty: it holds no table")
    return table[:1] + [line for line in table[1:] if line[1] != EMPTY_CELL], comments


def _usual_size(table: list[Line], delimiter: str) -> tuple[int, int]:
    """How many cells most rows have, and how many of those are not just trailing separators."""
    rows = [record for _, record in reversed(table[1:] or table)]
    usual = Counter(record.count(SEPARATOR) + 1 for record in rows)
    length = max(usual, key=lambda count: usual[count] * (count > 1 or delimiter == SEPARATOR))
    return length, max(_filled(record) for record in rows if record.count(SEPARATOR) + 1 == length)


def _is_quoted_alone(lines: list[str], names: list[str]) -> bool:
    """R quotes names, also those that are numbers, and leaves the numbers below them bare."""
    first, *rest = [line.count('"') for line in lines if line.strip()]
    is_quoted = first >= 2 * (len(names) - 1) and lines[0].rstrip(",; \t").endswith('"')
    return is_quoted and 2 * max(rest, default=first) < first and "," not in names[-1]


def fits(record: str, width: int) -> bool:
    """Whether a record has this many cells, apart from empty ones at its end."""
    count = record.count(SEPARATOR) + 1
    return count == width or (count > width and _filled(record) <= width)


def ragged(name: str, record: Line, width: int) -> str:
    number, count = record[0], record[1].count(SEPARATOR) + 1
    fault = f"column {count + 1} is absent" if count < width else f"column {width + 1} is one too many"
    return (
        f"line {number} of {name} has {count:,} cell{'s' * (count > 1)}, but the table has {width:,}: {fault}"
    )


def is_comment(record: str) -> bool:
    """A line that starts with #, unless that is a row's name (#12), a gap (#N/A) or PLINK's #FID."""
    if not record.lstrip().startswith("#"):
        return False
    first, *rest = _leading(record)
    if first == "#" or first.startswith(("# ", "##")):
        return first != "#" or not rest or not all(map(is_number, rest)) or not any(rest)
    is_data = is_number(first) or re.match(r"#([0-9]|[FI]ID$|.*[!?]$)", first)
    return not is_data and not (any(rest) and 2 * sum(map(is_number, rest)) >= len(rest))


def _first_lines(file: TextFile, skipped: int) -> tuple[list[Line], str | None]:
    """The sample, and the delimiter that a first line such as Excel's sep=; declares."""
    lines: list[Line] = []
    size = 0
    for line in islice(file.lines(), skipped, None):
        if line[1].startswith("#") and len(lines) > _SAMPLED_LINES // 2 and lines[-1][1].startswith("#"):
            lines.pop()  # a long preamble must not crowd out the table
        lines.append(line)
        size += len(line[1])
        if len(lines) >= _SAMPLED_LINES or (size > _SAMPLED_CHARACTERS and len(lines) >= _FEWEST_LINES):
            break
        if size > _MOST_CHARACTERS and len(lines) >= 3:
            break
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0][1]) if lines else None
    return (lines[1:], declared[1]) if declared else (lines, None)


def _leading(record: str) -> list[str]:
    return [cell.strip() for cell in record.split(SEPARATOR, _JUDGED_COLUMNS)[:_JUDGED_COLUMNS]]


def _filled(record: str) -> int:
    return record.rstrip().count(SEPARATOR) + 1


def _is_names(record: str) -> bool:
    cells = [cell for cell in _leading(record) if cell]
    return 2 * sum(map(is_number, cells)) < len(cells)


def _count_titles(table: list[Line], length: int, width: int) -> int:
    """Lines above the table. One that holds numbers counts only if a header follows, lest data be lost."""
    if width == 1:
        is_value = [is_number(text.strip()) or resembles_number(text) for _, text in table]
        return (
            max(0, is_value.index(True) - 1) if 2 * sum(is_value) > len(table) else _count_label_titles(table)
        )
    for index, (_, record) in enumerate(table[:-1]):
        filled, following = _filled(record), table[index + 1][1]
        is_full = fits(record, width) and (filled > 1 or not _is_names(record))
        is_full = is_full or (filled > 1 and width - 1 <= filled <= length)
        is_full = is_full or (width == 2 and filled == 1 and SEPARATOR not in record)
        is_above_names = filled < width and _filled(following) >= width and _is_names(following)
        if is_full and not (is_above_names and not _is_names(table[-1][1])):
            is_prose = all(_filled(title) == 1 and _is_names(title) for _, title in table[:index])
            return index if is_prose or _is_names(record) else 0
    return 0


def _count_label_titles(table: list[Line]) -> int:
    """Above a column of class labels, all lines that never recur are titles but the last, the header."""
    labels = [record.strip() for _, record in table]
    counts = Counter(labels)
    once = next((index for index, label in enumerate(labels) if counts[label] > 1), 0)
    return once - 1 if once > 1 and sum(count == 1 for count in counts.values()) == once else 0


def _is_named_row(record: str, notation: Notation) -> bool:
    """A name and then numbers: a row of data that is one cell short is no header."""
    name, *rest = map(notation.read, _leading(record))
    return isinstance(name, str) and bool(rest) and not any(isinstance(cell, str) for cell in rest)


def _names_rows(body: list[str], notation: Notation) -> bool:
    """Whether the first column can be row names, for which R leaves out the header's first cell."""
    firsts = [row.partition(SEPARATOR)[0].strip() for row in body]
    return len(set(firsts)) == len(firsts) and not any(isinstance(notation.read(c), float) for c in firsts)


def _commented_names(record: str, width: int) -> list[str] | None:
    """NumPy's savetxt writes the header as a comment."""
    names = cells_of(record.lstrip().removeprefix("#"))
    names = names[1:] if len(names) > width and not names[0] else names
    return names if len(names) == width and all(names[1:] or names) and ":" not in record else None
