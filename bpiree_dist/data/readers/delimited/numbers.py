"""How a file spells its numbers, and reading them."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bpiree_dist.data.readers.columns import Cell
from bpiree_dist.data.readers.delimited.records import EMPTY_CELL
from bpiree_dist.data.readers.options import ReadOptions, setting
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Floats

LABEL_GAPS = frozenset(("", EMPTY_CELL, "NA", "N/A", "n/a", "NaN", "nan", "<NA>", "#N/A", "NULL", "?", "."))
_GAPS = LABEL_GAPS | {"na", "NAN", "-nan", "null", "None", "missing", "#NV"}
_WORDS = {"true": 1, "false": 0} | {
    sign + word: float(sign + "inf") for sign in ("", "+", "-") for word in ("inf", "infinity")
}
_PLAIN = r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?"
_IS_PLAIN = re.compile(_PLAIN).fullmatch
_FORTRAN_EXPONENT = re.compile(r"(?<=[0-9.])[dD](?=[-+][0-9]+$)")
_SPACERS = " \u00a0\u202f\u2009'’"
_IS_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}").fullmatch


@dataclass(frozen=True)
class Notation:
    decimal: str = "."
    thousands: str = ""
    missing: tuple[str, ...] = ()

    def read(self, text: str) -> Cell:
        """One trimmed cell: a number, None for a gap, or else the text itself."""
        if text in _GAPS or text in self.missing:
            return None
        if text.isascii() and text.isdigit() and len(text) < 20:
            return int(text)
        plain = text.replace("−", "-")
        if grouped := self._grouping.match(plain):
            plain = plain.replace(grouped[1], "")
        if self.decimal == ",":
            plain = plain.replace(".", "_").replace(",", ".")
        if not _IS_PLAIN(plain) and not _IS_PLAIN(plain := _FORTRAN_EXPONENT.sub("e", plain)):
            return _WORDS.get(plain.lower(), text)
        return int(plain) if plain.lstrip("+-").isdigit() and len(plain) < 20 else float(plain)

    def notes(self) -> list[str]:
        notes = ["decimal commas"] * (self.decimal == ",")
        return notes + [f"{self.thousands!r} between thousands"] * bool(self.thousands)

    @cached_property
    def _grouping(self) -> re.Pattern[str]:
        marks = re.escape(_SPACERS + self.thousands)
        return re.compile(rf"[-+]?[1-9][0-9]{{0,2}}([{marks}])[0-9]{{3}}(\1[0-9]{{3}})*($|[{self.decimal}])")

    def read_all(self, cells: pa.Array) -> Floats | int:
        """Numbers with NaN for the gaps, or the position of the first cell that holds text."""
        cells = pc.utf8_trim_whitespace(cells)
        plain = cells
        if self.decimal == ",":
            plain = pc.replace_substring(pc.replace_substring(cells, ".", "_"), ",", ".")
        is_gap = pc.is_in(cells, pa.array([*_GAPS, *self.missing], cells.type))
        try:
            values = _cast(plain, is_gap)
        except pa.ArrowInvalid:
            is_odd = pc.invert(pc.match_substring_regex(plain, f"^{_PLAIN}$"))
            values, places = _cast(plain, is_odd), np.flatnonzero(is_odd.to_numpy(zero_copy_only=False))
            odd = cells.filter(is_odd).dictionary_encode()
            meanings, codes = [self.read(text) for text in odd.dictionary.to_pylist()], odd.indices.to_numpy()
            if (is_text := np.array([isinstance(cell, str) for cell in meanings])).any():
                return int(places[is_text[codes].argmax()])
            values[places] = np.array([math.nan if cell is None else cell for cell in meanings])[codes]
        if marks := [float(mark) for mark in self.missing if _IS_PLAIN(mark)]:
            values[np.isin(values, marks)] = np.nan
        return values


def _cast(cells: pa.Array, is_skipped: pa.Array) -> Floats:
    if is_skipped.true_count:
        cells = pc.if_else(is_skipped, pa.scalar(None, cells.type), cells)
    return cells.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)


_WITH_POINT, _WITH_COMMA = Notation(".", ","), Notation(",", ".")


def is_number(text: str) -> bool:
    """Whether a cell is a number or a gap in any notation."""
    return not (isinstance(_WITH_POINT.read(text), str) and isinstance(_WITH_COMMA.read(text), str))


def plink_gap_words(cells: list[str]) -> tuple[set[str], set[str]]:
    """The cells that say NA or nan in any case, and the words among numbers, which are gaps to PLINK 1.9."""
    counts = Counter(cells)
    words = {cell for cell in counts if not re.search(r"\d", cell)}
    gaps = {word for word in words if word.lower() in ("na", "nan")}
    labels = {word for word in words - gaps if not is_number(word)}
    has_numbers = len(words) < len(counts) and all(map(is_number, counts.keys() - words)) if labels else False
    are_few = len(labels) == 1 or 2 * sum(counts[label] for label in labels) < len(cells)
    return gaps, labels if has_numbers and are_few else set()


def resembles_number(text: str) -> bool:
    """Whether text is more likely a spoilt number than a name: (1.5), 12%, about 1.5, #DIV/0!"""
    return bool(re.search(r"\d[.,．]\d|^[\W\d]+$|^#.*[!?]$", text))


def find_notation(
    name: str, cells: Sequence[str], others: Sequence[str], delimiter: str, options: ReadOptions
) -> Notation:
    """Tell the decimal mark from sampled cells of the columns that are read as numbers.

    One such as 1,234 says nothing by itself. Only where all are like that do the `others` have a say.
    """
    if options.decimal or options.thousands:
        decimal = options.decimal or ("," if options.thousands == "." else ".")
        return Notation(decimal, options.thousands or "", options.missing)
    told, general = _told_notation(cells, options), _told_notation(others, options)
    if told and general and told.decimal == general.decimal and general.thousands:
        return general
    if found := told or general:
        return found
    usual, other = ",." if delimiter == ";" else ".,"
    unclear = [text for text in _marked(cells) if is_number(text)]
    if unusual := [text for text in unclear if other in text]:
        raise InputError(
            f"in {name}, the {other!r} in {unusual[0]!r} may mark decimals or thousands: "
            f"give {setting('decimal', other)} or {setting('thousands', other)}"
        )
    return Notation(usual if unclear else ".", "", options.missing)


def guess_notation(cells: Sequence[str], delimiter: str, options: ReadOptions) -> Notation:
    """Good enough to tell numbers from text. What is unclear may lie in a column that is never read."""
    try:
        return find_notation("", cells, cells, delimiter, options)
    except InputError:
        return Notation(".", ",", options.missing)


def _marked(cells: Sequence[str]) -> list[str]:
    return [text for text in cells if ("," in text or "." in text) and text not in _GAPS]


def _told_notation(cells: Sequence[str], options: ReadOptions) -> Notation | None:
    telling = [text for text in _marked(cells) if not _IS_GROUPED(text.replace("−", "-"))]
    points = [text for text in telling if not isinstance(_WITH_POINT.read(text), str)]
    commas = [text for text in telling if not isinstance(_WITH_COMMA.read(text), str)]
    if not points and not commas:
        return None
    # Where both occur, the cells of the rarer kind are reported as text, by line and column.
    found, both = (_WITH_COMMA, commas) if len(commas) > len(points) else (_WITH_POINT, points)
    is_grouped = any(found.thousands in text for text in both)
    return Notation(found.decimal, found.thousands * is_grouped, options.missing)
