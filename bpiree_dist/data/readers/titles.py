"""The names of a table's columns, found without reading its rows."""

from collections.abc import Sequence
from typing import Any

from bpiree_dist.data.limits import LONGEST_ROW
from bpiree_dist.data.readers.delimited.layout import find_layout
from bpiree_dist.data.readers.files import reading
from bpiree_dist.data.readers.formats import find_format
from bpiree_dist.data.readers.options import UnclearHeader, parse_read_options
from bpiree_dist.data.readers.parquet import parquet_titles
from bpiree_dist.data.readers.phenotypes import phenotype_options
from bpiree_dist.data.readers.text import TextFile


def column_titles(path: str, keywords: dict[str, Any]) -> Sequence[str]:
    """Empty for a file that is no table, or has no header."""
    options = parse_read_options({key: keywords[key] for key in keywords.keys() - {"impute", "dtype"}})
    with reading(path):
        kind = find_format(path, options)
        if kind == "parquet":
            return parquet_titles(path)
        if kind != "csv" or options.transpose:
            return ()
        options = phenotype_options(path, options, None)
        try:
            return find_layout(TextFile(path, options.encoding, LONGEST_ROW), options, False).names or ()
        except UnclearHeader:
            return ()
