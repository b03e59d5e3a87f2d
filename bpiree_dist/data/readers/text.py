"""The one place where bytes become lines of text."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from bpiree_dist.data.limits import LONGEST_CELL, LONGEST_LINE, MOST_CELLS, MOST_IDLE_LINES, beyond_limit
from bpiree_dist.data.readers.files import open_bytes, reading
from bpiree_dist.data.readers.options import setting
from bpiree_dist.errors import InputError

Line = tuple[int, str]
"""A line's number, from 1, and its text without the line end."""

_STRAY_BYTE = re.compile("[\udc80-\udcff]")  # how "surrogateescape" keeps a byte that is not UTF-8
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "surrogateescape") for byte in range(128, 256)}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Unsplit(InputError):
    """A line cannot be split into cells, though it might be with another delimiter or more lines."""


class TextFile:
    """A file of text in any common encoding, with any line ends, perhaps compressed."""

    def __init__(self, path: str, encoding: str | None, longest_line: int = LONGEST_LINE) -> None:
        self.path, self._longest = path, longest_line
        self.marked = encoding or _marked_encoding(path)
        self.encoding = self.marked or "utf-8"
        """Without a mark or an option, it turns to Windows-1252 once a line is not UTF-8."""

    def lines(self, comment: str | None = None) -> Iterator[Line]:
        """Given the character that starts a comment, it leaves out comments and blank lines."""
        longest, last_used, skipped = self._longest, 0, ("", comment)
        errors = "strict" if self.marked else "surrogateescape"
        with (
            reading(self.path),
            io.TextIOWrapper(open_bytes(self.path), self.marked or "utf-8", errors) as file,
        ):
            try:
                for number, line in enumerate(iter(partial(file.readline, longest + 1), ""), 1):
                    if "\0" in line:
                        raise InputError(
                            f"line {number} of {self.path} is not text. If the file is in another format or "
                            f"encoding, give {setting('format')} or {setting('encoding')}"
                        )
                    if len(line) > longest and line[-1] != "\n":
                        raise beyond_limit(self.path, number, longest, "characters in a line")
                    line = (line if line.isascii() else self._decoded(line)).rstrip("\n\x1a")
                    if line.lstrip()[:1] not in skipped:
                        last_used = number
                    elif number - last_used > MOST_IDLE_LINES:
                        raise beyond_limit(self.path, number, MOST_IDLE_LINES, "lines on end without data")
                    elif comment:
                        continue
                    yield number, line
            except UnicodeError as error:
                raise InputError(
                    f"{self.path} is not {self.marked or 'UTF-8 or Windows-1252'} text "
                    f"({getattr(error, 'reason', error)}); name its encoding with {setting('encoding')}"
                ) from None

    def _decoded(self, line: str) -> str:
        line = line.lstrip("\ufeff")
        if not _STRAY_BYTE.search(line):
            return line
        raw = line.encode(errors="surrogateescape")
        runs = re.finditer(b"[\x80-\xff]{4,}", raw)
        is_mixed = len(raw) > len(line)  # with UTF-8, which must stay as it is
        line = line.translate(_WINDOWS_1252) if is_mixed else raw.decode("cp1252")
        if _STRAY_BYTE.search(line) or any(
            _STRAY_BYTE.search(run[0].decode(errors="surrogateescape")) for run in runs
        ):
            raise UnicodeError("it seems to be in the code page of another script")
        self.encoding = "Windows-1252 (assumed)"
        return line


def _marked_encoding(path: str) -> str | None:
    with open_bytes(path) as file:
        start = file.read(512)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) // 4 and not min(even, odd):
        return "utf-16-le" if odd else "utf-16-be"
    return None


def check_cells(line: Line, delimiter: str, name: str) -> None:
    """Refuse a line of too many cells, or with too long a one, before it is split. " " means any blanks."""
    number, text = line
    if len(text) <= LONGEST_CELL:
        return
    cells, last_cut = 1, -1
    for start in range(0, len(text), LONGEST_CELL):
        part = np.frombuffer(text[start : start + LONGEST_CELL].encode("utf-32-le", "replace"), "<u4")
        is_cut = (part == ord(delimiter)) | (part == ord("\t" if delimiter == " " else delimiter))
        cuts = np.append(last_cut, start + np.flatnonzero(is_cut))
        cells += int((np.diff(cuts) > 1).sum()) if delimiter == " " else len(cuts) - 1
        if cells > MOST_CELLS:
            raise beyond_limit(name, number, MOST_CELLS, "cells in a line")
        if np.diff(cuts, append=start + len(part)).max() > LONGEST_CELL + 1:
            raise Unsplit(*beyond_limit(name, number, LONGEST_CELL, "characters in a cell").args)
        last_cut = cuts[-1]


def batches[Numbered: Line](lines: Iterable[Numbered], characters: int) -> Iterator[list[Numbered]]:
    """Group lines into lists that take about this much memory, and hold at least one line."""
    batch, size = [], 0
    for line in lines:
        batch.append(line)
        size += len(line[1]) + 100  # what Python spends on a line besides its text
        if size >= characters:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch
