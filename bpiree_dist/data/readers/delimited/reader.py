"""Read delimited text in two passes: one for its shape, names and responses, and one for its numbers."""

import logging
import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import dropwhile

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bpiree_dist.data.cells import Cells, spread
from bpiree_dist.data.limits import LONGEST_ROW, MOST_IDLE_LINES, beyond_limit, check_held
from bpiree_dist.data.readers.columns import Roles, assign_roles, describe_column, locate, text_column_advice
from bpiree_dist.data.readers.delimited.layout import find_layout, fits, is_comment, ragged
from bpiree_dist.data.readers.delimited.numbers import LABEL_GAPS, Notation, is_number, plink_gap_words
from bpiree_dist.data.readers.delimited.records import EMPTY_CELL, SEPARATOR, cells_of, is_blank, records
from bpiree_dist.data.readers.options import ReadOptions, setting, some
from bpiree_dist.data.readers.text import Line, TextFile, batches
from bpiree_dist.data.readers.values import stack_targets
from bpiree_dist.data.readers.views import Transposed
from bpiree_dist.data.source import Piece, Source, Targets
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array, Floats

logger = logging.getLogger("bpiree_dist")

_PARSED_CHARACTERS = 1 << 20  # parsing takes about 20 times the text's memory
_SUMMARY = re.compile(r"((grand )?totals?|sum|summe|gesamt|mean|average):?", re.I)
_PADDED = re.compile(r"0[0-9]+")
_PADDED_CELL = re.compile(rf"(?<![^{SEPARATOR}]) *(0[0-9]+) *(?![^{SEPARATOR}])")
_FEW_RESPONSES = 16  # more are streamed as numbers, not gathered as text


def open_delimited(path: str, options: ReadOptions, as_response: bool) -> Source:
    source = DelimitedSource(path, options, as_response)
    if not options.transpose:
        return source
    targets = source.set_rows_aside(options)
    transposed = Transposed(source)
    transposed.targets = targets
    return transposed


class DelimitedSource(Source):
    order = "rows"

    def __init__(self, path: str, options: ReadOptions, as_response: bool) -> None:
        self.name, self.dtype = path, np.dtype(np.float64)
        self.file = TextFile(path, options.encoding, LONGEST_ROW)
        self.layout = layout = find_layout(self.file, options, as_response)
        check_held(f"the {layout.width:,} columns of {path}", 48 * layout.width, 64 * layout.width)
        roles = assign_roles(path, layout.names, layout.width, layout.sample, options, as_response)
        self.features, targets = roles.features, roles.targets
        may_hold_text = roles.is_plink or options.are_covariates or roles.categories
        if as_response and len(targets) > _FEW_RESPONSES and not may_hold_text:
            self.features, targets = np.array(targets), []
        numeric = [column for column in (*targets, *self.features.tolist()) if column not in roles.categories]
        self.notation = layout.notation_of(numeric, path, options)
        self.lines_aside: set[int] = set()
        self.blank_rows = 0
        numbers, kept = self.scan([*roles.identifiers, *targets])
        self.shape = len(numbers), len(self.features)
        self.notes = [self.file.encoding, *layout.notes, *self.notation.notes(), *roles.notes]
        if self.blank_rows:
            advice = f", which {setting('missing', '')} reads as gaps" * (layout.width == 1)
            self.note(f"skipped {self.blank_rows:,} blank row{'s' * (self.blank_rows > 1)}{advice}")
        self.row_names = roles.row_names(kept[: len(roles.identifiers)])
        if self.row_names and options.row_names is None and _SUMMARY.fullmatch(self.row_names[-1]):
            raise InputError(
                f"line {numbers[-1]} of {path}, {self.row_names[-1]!r}, looks like a summary of the rows "
                f"above it: delete it, or give {setting('row_names', True)} to read it as data"
            )
        self.column_names = self._names(self.features.tolist())
        self.cells = roles.searchable(_TextCells(self), options, as_response)
        if not as_response and not options.transpose and not options.model_columns:
            self._warn_of_codes()
        if targets and numbers:
            columns = [
                self._column(column, cells, numbers, roles, options)
                for column, cells in zip(targets, kept[len(roles.identifiers) :], strict=True)
            ]
            titles = self._names(targets)
            self.targets = Targets(stack_targets(path, columns, titles, options.are_covariates), titles)
            if not as_response:
                self.note(f"responses in {', '.join(describe_column(i, layout.names) for i in targets[:5])}")

    def _names(self, columns: Sequence[int]) -> list[str] | None:
        return None if self.layout.names is None else [self.layout.names[index] for index in columns]

    def _rows(self) -> Iterator[Line]:
        layout, self.blank_rows = self.layout, 0
        blanks_are_gaps = layout.width == 1 and "" in layout.notation.missing
        blanks = array("q")  # those at the end of the file count for nothing
        last_row = layout.first_line
        lines = dropwhile(lambda line: line[0] < layout.first_line, self.file.lines())
        for number, record in records(lines, layout.delimiter, self.name):
            if number - last_row > MOST_IDLE_LINES:
                raise beyond_limit(self.name, number, MOST_IDLE_LINES, "lines on end without data")
            if is_blank(record) or (record == EMPTY_CELL and layout.width > 1):
                blanks.append(number)
            elif not is_comment(record) and number not in self.lines_aside:
                if not fits(record, layout.width):
                    raise InputError(ragged(self.name, (number, record), layout.width))
                if blanks_are_gaps:
                    yield from ((blank, "") for blank in blanks)
                else:
                    self.blank_rows += len(blanks)
                del blanks[:]
                last_row = number
                yield number, record

    def scan(self, columns: Sequence[int]) -> tuple[Sequence[int], list[list[str]]]:
        """The line on which each row starts, and these columns as text."""
        numbers, kept = array("q"), [list[str]() for _ in columns]
        splits = max(columns, default=-1) + 1
        for number, record in self._rows():
            numbers.append(number)
            cells = record.split(SEPARATOR, splits)
            for texts, column in zip(kept, columns, strict=True):
                texts.append(cells[column].strip())
        return numbers, kept

    def _column(
        self, column: int, cells: list[str], lines: Sequence[int], roles: Roles, options: ReadOptions
    ) -> Array:
        """Responses or a covariate: numbers with NaN for a gap, or labels with ""."""
        title = f"{describe_column(column, self.layout.names)} of {self.name}"
        missing = options.missing
        if roles.is_plink:
            gaps, words = plink_gap_words(cells)
            missing = (*missing, "-9", *gaps)
            words = set() if column in roles.categories else words - {*missing, "NONE"}
            if words:
                logger.warning(
                    "%s holds %s among numbers, which is read as a gap, as in PLINK. "
                    "If it is a category, give %s",
                    title,
                    some(sorted(words)),
                    self._as_categories(column),
                )
            missing = (*missing, *words, "NONE")
        notation = replace(self.notation, missing=missing)
        if column in roles.categories:
            return np.array(_labels(cells, notation))
        if options.are_covariates and not options.model_columns and (code := _padded_code(cells, notation)):
            logger.warning(
                "%s holds codes with leading zeros, such as %r, so it is read as categories", title, code
            )
            return np.array(_labels(cells, notation))
        return self._response(cells, notation, lambda row: (lines[row], column), self._as_categories(column))

    def _as_categories(self, column: int) -> str:
        return setting("categorical", self.layout.names[column] if self.layout.names else column)

    def _warn_of_codes(self) -> None:
        """No amount is written as 01, so such a feature is likely a category."""
        for row in self.layout.rows[spread(len(self.layout.rows))]:
            for code in _PADDED_CELL.finditer(row, 0, _PARSED_CHARACTERS // 100):
                if (column := row.count(SEPARATOR, 0, code.start())) in self.features:
                    logger.warning(
                        "%s of %s holds %r, which looks like the code of a category, but is fitted as an "
                        "amount. If it is a category, leave it out of A and give it among the covariates",
                        describe_column(column, self.layout.names),
                        self.name,
                        code[1],
                    )
                    return

    def _response(
        self, cells: list[str], notation: Notation, place: Callable[..., tuple[int, int]], declare: str = ""
    ) -> Array:
        """`declare` is the option that would make these cells categories."""
        values = notation.read_all(pa.array(cells, pa.large_string()))
        if not isinstance(values, int):
            return values
        labels = _labels(cells, notation)
        distinct = set(labels) - {""}
        if 2 * sum(is_number(label) for label in distinct) >= len(distinct):
            error = self._text_error(*place(values), cells[values], is_feature=False)
            raise InputError(f"{error}. If the column holds categories, give {declare}") if declare else error
        return np.array(labels)

    def set_rows_aside(self, options: ReadOptions) -> Targets | None:
        """Take out the rows that will be response columns, or ignored ones, once the table is transposed."""
        n, names = self.shape[0], self.row_names
        chosen = locate(f"{self.name}, transposed", "target", options.target, names, n)
        aside = {*chosen, *locate(f"{self.name}, transposed", "ignore", options.ignore, names, n)}
        if not aside:
            return None
        found = {row: line for row, line in enumerate(self._rows()) if row in aside}
        self.lines_aside = {number for number, _ in found.values()}
        self.shape = n - len(aside), self.shape[1]
        self.row_names = None if names is None else [name for i, name in enumerate(names) if i not in aside]
        columns = []
        for number, record in (found[row] for row in chosen):
            cells = np.array(cells_of(record), dtype=object)[self.features].tolist()
            columns.append(
                self._response(cells, self.notation, lambda i, at=number: (at, int(self.features[i])))
            )
        titles = None if names is None else [names[row] for row in chosen]
        return Targets(stack_targets(self.name, columns, titles), titles) if chosen else None

    def pieces(self, max_bytes: int) -> Iterator[Piece]:
        n, q = self.shape
        buffer = np.empty((min(n, max(1, max_bytes // (16 * q))), q))
        done = held = 0
        for batch in batches(self._rows(), min(_PARSED_CHARACTERS, max_bytes // 40)):
            values = self._parse(batch)
            while len(values) and done + held < n:
                count = min(len(values), len(buffer) - held)
                buffer[held : held + count], values = values[:count], values[count:]
                held += count
                if held == len(buffer):
                    yield Piece(done, 0, buffer[: n - done])
                    done, held = done + held, 0
            if len(values):
                raise InputError(f"{self.name} changed while it was being read")
        if done + held != n:
            raise InputError(f"{self.name} changed while it was being read")
        if held:
            yield Piece(done, 0, buffer[:held])

    def _parse(self, batch: list[Line]) -> Floats:
        rows = pc.split_pattern(pa.array([record for _, record in batch], pa.large_string()), SEPARATOR)
        cells, q = rows.flatten(), self.shape[1]
        if len(cells) != len(batch) * q or (np.diff(self.features) < 0).any():
            cells = cells.take((rows.offsets.to_numpy()[:-1, None] + self.features).ravel())
        values = self.notation.read_all(cells)
        if isinstance(values, int):
            row, column = divmod(values, q)
            raise self._text_error(batch[row][0], self.features[column], cells[values].as_py().strip(), True)
        return values.reshape(len(batch), q)

    def _text_error(self, line: int, column: int, text: str, is_feature: bool) -> InputError:
        advice = f"If it marks a missing value, give {setting('missing', text[:60])}"
        if is_number(text):
            advice = (
                f"The decimal mark was taken to be {self.notation.decimal!r}; "
                f"see {setting('decimal')} and {setting('thousands')}"
            )
        elif (
            is_feature
            and sum(isinstance(c, str) for c in self.layout.sample(column)) > len(self.layout.rows) / 2
        ):
            advice = text_column_advice(int(column), self.layout.names)
        return InputError(
            f"line {line}, {describe_column(column, self.layout.names)} of {self.name} holds the text "
            f"{text[:60]!r}, where a number is needed. {advice}"
        )


class _TextCells(Cells):
    def __init__(self, source: DelimitedSource) -> None:
        self._source = source
        self.names = source.layout.names
        self.width = source.layout.width

    def sample(self, columns: Sequence[int]) -> list[list[str]]:
        records = self._source.layout.rows
        rows = list(map(cells_of, records[spread(len(records))]))
        return [[row[column] for row in rows] for column in columns]

    def read(self, columns: Sequence[int]) -> list[list[str]]:
        return self._source.scan(columns)[1]


def _labels(cells: list[str], notation: Notation) -> list[str]:
    gaps = LABEL_GAPS.union(notation.missing)
    return ["" if cell in gaps else cell for cell in cells]


def _padded_code(cells: list[str], notation: Notation) -> str | None:
    """One such as 01, if the cells are whole numbers that recur."""
    distinct = set(_labels(cells, notation)) - {""}
    if 2 * len(distinct) > len(cells) or not all(map(str.isdigit, distinct)):
        return None
    return min(filter(_PADDED.fullmatch, distinct), default=None)
