"""The one place where bytes become lines of text."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator
from typing import TypeVar

from bpiree_dist.data.readers.files import open_bytes, reading
from bpiree_dist.data.readers.options import setting
from bpiree_dist.errors import InputError

Line = tuple[int, str]
"""A line's number, from 1, and its text without the line end."""
Numbered = TypeVar("Numbered", bound=Line)

_STRAY_BYTE = re.compile("[\udc80-\udcff]")  # how "surrogateescape" keeps a byte that is not UTF-8
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class TextFile:
    """A file of text in any common encoding, with any line ends, perhaps compressed."""

    def __init__(self, path: str, encoding: str | None) -> None:
        self.path = path
        self.marked = encoding or _marked_encoding(path)
        self.encoding = self.marked or "utf-8"
        """Without a mark or an option, it turns to Windows-1252 once a line is not UTF-8."""

    def lines(self) -> Iterator[Line]:
        errors = "strict" if self.marked else "surrogateescape"
        with (
            reading(self.path),
            io.TextIOWrapper(open_bytes(self.path), self.marked or "utf-8", errors) as file,
        ):
            try:
                for number, line in enumerate(file, 1):
                    if "\0" in line:
                        raise InputError(
                            f"line {number} of {self.path} is not text. If the file is in another format or "
                            f"encoding, give {setting('format')} or {setting('encoding')}"
                        )
                    yield number, (line if line.isascii() else self._decoded(line)).rstrip("\n\x1a")
            except UnicodeError as error:
                raise InputError(
                    f"{self.path} is not {self.marked or 'UTF-8 or Windows-1252'} text "
                    f"({getattr(error, 'reason', error)}); name its encoding with {setting('encoding')}"
                ) from None

    def _decoded(self, line: str) -> str:
        line = line.lstrip("\ufeff")
        if not _STRAY_BYTE.search(line):
            return line
        runs = [run for run in re.findall("[^\0-\x7f]+", line) if _STRAY_BYTE.search(run)]
        if max(len(run.encode(errors="surrogateescape")) for run in runs) > 3:
            raise UnicodeError("it seems to be in the code page of another script")
        self.encoding = "Windows-1252 (assumed)"
        return _STRAY_BYTE.sub(lambda byte: byte[0].encode(errors="surrogateescape").decode("cp1252"), line)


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


def batches(lines: Iterable[Numbered], characters: int) -> Iterator[list[Numbered]]:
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
