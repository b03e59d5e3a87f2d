"""Tables for spreadsheets and data frames."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array
from bpiree_dist.model.result import ResultRecord
from bpiree_dist.reports.destination import PathLike, new_file

SEPARATORS = {".csv": ",", ".tsv": "\t"}
_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def coefficient_table(result: ResultRecord) -> pd.DataFrame:
    entries = result.x_sparse.sorted_indices().tocoo()
    held = entries.data != 0
    return pd.DataFrame(
        {
            "feature": _labels(result.feature_names, entries.row[held]),
            "task": _labels(result.task_names, entries.col[held]),
            "value": entries.data[held],
        }
    )


def path_table(results: Sequence[ResultRecord]) -> pd.DataFrame:
    columns = ["lam", "feature", "task", "value"]
    tables = [coefficient_table(result).assign(lam=result.lam)[columns] for result in results]
    return pd.concat(tables, ignore_index=True)


def table_format(path: PathLike, also: tuple[str, ...] = ()) -> str:
    known, suffix = (*SEPARATORS, ".parquet", *also), Path(path).suffix.lower()
    if suffix not in known:
        raise InputError(f"cannot write a table to {path}: its name must end in one of {', '.join(known)}")
    return suffix


def write_table(table: pd.DataFrame, path: PathLike) -> None:
    suffix = table_format(path)
    with new_file(path) as file:
        if suffix == ".parquet":
            table.to_parquet(file, index=False)
        else:
            # Without a byte-order mark, Excel reads UTF-8 as the system's old code page.
            plain = all(text.isascii() for text in _texts(table))
            write_text_table(table, file, SEPARATORS[suffix], "utf-8" if plain else "utf-8-sig")


def write_text_table(
    table: pd.DataFrame, file: Any, separator: str = ",", encoding: str | None = None, header: bool = True
) -> None:
    """Text is quoted, and gets an apostrophe in front where a spreadsheet would take it for a formula."""
    safe = table.copy(deep=False)
    for position in _text_columns(table):
        safe.isetitem(position, table.iloc[:, position].map(_as_text))
    safe.columns = table.columns.map(_as_text)
    safe.to_csv(
        file, sep=separator, header=header, index=False, quoting=csv.QUOTE_NONNUMERIC, encoding=encoding
    )


def _labels(names: Sequence[str] | None, positions: Array) -> Array:
    if names is None:
        return positions.astype(np.int64)
    return np.array([str(names[position]) for position in positions.tolist()], dtype=object)


def _text_columns(table: pd.DataFrame) -> list[int]:
    return [position for position, dtype in enumerate(table.dtypes) if dtype.kind not in "biuf"]


def _texts(table: pd.DataFrame) -> list[str]:
    cells = (cell for position in _text_columns(table) for cell in table.iloc[:, position].unique())
    return [*map(str, table.columns), *map(str, cells)]


def _as_text(value: object) -> str:
    text = str(value)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r")) else text
