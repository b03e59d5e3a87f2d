"""PLINK's phenotype files: delimited text whose layout PLINK's rules settle, with no need to guess."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import dropwhile, islice
from typing import Any

from bpiree_dist.data.limits import LONGEST_ROW
from bpiree_dist.data.readers.columns import is_identifier_name
from bpiree_dist.data.readers.delimited.numbers import is_number
from bpiree_dist.data.readers.files import reading
from bpiree_dist.data.readers.formats import find_format
from bpiree_dist.data.readers.options import ReadOptions
from bpiree_dist.data.readers.text import Line, TextFile
from bpiree_dist.data.source import SampleIds

_HEADER = re.compile(r"\s*#?(FID[\s,]+IID|IID)(,|\s|$)")
_FRACTION = re.compile(r"[-+]?\d*\.\d*([eE][-+]?\d+)?")
_EXTENSION = re.compile(r"\.(fam|phe|pheno)(\.\w{2,3})?$", re.I)
_SAMPLED_LINES, _SAMPLED_COLUMNS = 1000, 200


def phenotype_options(path: str, options: ReadOptions, samples: Sequence[str] | None) -> ReadOptions:
    """The options, completed if the file is in PLINK's layout. `samples` are the identifiers of A's rows.

    A header says that it is. Without one, the first two columns must name A's samples, or the file's
    extension be PLINK's.
    """
    is_told = options.row_names is not None or options.id_column is not None or options.transpose
    with reading(path):
        if is_told or find_format(path, options) != "csv":
            return options
        file = TextFile(path, options.encoding, LONGEST_ROW)
        lines = [
            (number, text[: 100 * _SAMPLED_COLUMNS])
            for number, text in islice(_table(file, options), _SAMPLED_LINES)
        ]
        if not lines:
            return options
        header = _HEADER.match(lines[0][1])
        is_csv = header is not None and "," in header[0]
        rows = [text.split("," if is_csv else None)[:_SAMPLED_COLUMNS] for _, text in lines]
        count = (
            (1 if header[1] == "IID" else 2) if header else _identifier_columns(file, options, rows, samples)
        )
    if not count:
        return options
    body = rows[1:] if header or _has_header(rows, count, samples) else rows
    if not header and len(body) < len(rows) and not (count == 2 and _are_families(body, samples)):
        return options  # an ordinary table, whose header says what its columns are
    found: dict[str, Any] = {"header": len(body) < len(rows)}
    if not header:
        found |= {"id_column": tuple(range(count)), "ignore": (2, 3, 4) * _is_pedigree(path, body, count)}
    if len(set(map(len, rows))) == 1:  # else it is a spreadsheet's table, with empty cells or blanks in them
        found |= {"delimiter": "," if is_csv else " ", "skip_lines": lines[0][0] - 1}
    if not found["header"] and options.target and lines[0][0] > 1:  # the names may stand in a comment
        found = {name: value for name, value in found.items() if name not in ("header", "skip_lines")}
    return replace(options, **{name: value for name, value in found.items() if name not in options.given()})


def _table(file: TextFile, options: ReadOptions) -> Iterator[Line]:
    lines = (line for line in islice(file.lines(), options.skip_lines, None) if line[1].strip())
    return dropwhile(lambda line: line[1].lstrip().startswith("#") and not _HEADER.match(line[1]), lines)


def _identifier_columns(
    file: TextFile, options: ReadOptions, rows: list[list[str]], samples: Sequence[str] | None
) -> int:
    """2 for family and individual, 1 for the individual alone, 0 if this is not PLINK's layout."""
    last = rows[-1]
    if options.delimiter not in (None, " ", "\t") or any(mark in last[0] for mark in ',;|"'):
        return 0
    possible = [
        count
        for count in (2, 1)
        if count < len(last) and not any(_are_fractions(rows, i) for i in range(count))
    ]
    if samples is not None and possible:
        starts = [text.split(None, 2)[:2] for _, text in _table(file, options)]
        is_plink = isinstance(samples, SampleIds)
        known = (
            {*samples.individuals, *samples.joined("_")} if isinstance(samples, SampleIds) else set(samples)
        )
        hits = {}
        for count in possible:
            keys = [cells[:count] for cells in starts if len(cells) >= count]
            if len(set(map(tuple, keys))) > 0.9 * len(keys) and (count == 2 or is_plink):
                hits[count] = len(
                    known.intersection(name for key in keys for name in (key[-1], "_".join(key)))
                )
        if 2 * max(hits.values(), default=0) > min(len(starts), len(samples)):
            return max(hits, key=hits.__getitem__)
    return 2 if 2 in possible and _EXTENSION.search(file.path) else 0


def _are_fractions(rows: list[list[str]], column: int) -> bool:
    return 2 * sum(bool(_FRACTION.fullmatch(row[column])) for row in rows if len(row) > column) > len(rows)


def _has_header(rows: list[list[str]], count: int, samples: Sequence[str] | None) -> bool:
    """PLINK passes over a line that names no sample, so any words will do as a header."""
    first, known = rows[0], samples.individuals if isinstance(samples, SampleIds) else samples or ()
    if len(first) < len(rows[-1]):  # R and pandas leave the corner empty
        return True
    has_words = not all(map(is_number, first[count:])) and all(
        row[count:] != first[count:] for row in rows[1:]
    )
    return first[count - 1] not in known and (has_words or is_identifier_name(first[count - 1]))


def _are_families(rows: list[list[str]], samples: Sequence[str] | None) -> bool:
    """Whether the first column repeats the second, or gives the families that A has for these individuals."""
    if all(row[:1] == row[1:2] for row in rows):
        return True
    if not isinstance(samples, SampleIds):
        return False
    ours = set(samples.joined(" "))
    hits = sum(" ".join(row[:2]) in ours for row in rows)
    named = set(samples.individuals)
    return 4 * hits > 3 * sum(row[1] in named for row in rows if row[1:])


def _is_pedigree(path: str, rows: list[list[str]], count: int) -> bool:
    """A .fam file has the parents and the sex before its phenotype."""
    if count < 2 or any(len(row) < 6 for row in rows):
        return False
    parents = {cell for row in rows for cell in row[2:4]} - {"0"}
    are_named = parents <= {row[1] for row in rows} and not any(map(is_number, parents))
    return are_named or ".fam" in path.lower()[-8:]
