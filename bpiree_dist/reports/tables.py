"""Tables for spreadsheets and data frames."""

import csv
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bpiree_dist.data.wording import some
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array
from bpiree_dist.model.covariates import coefficient_names
from bpiree_dist.model.result import ResultRecord
from bpiree_dist.model.stability import StabilityRecord
from bpiree_dist.reports.destination import PathLike, new_file

logger = logging.getLogger("bpiree_dist")

SEPARATORS = {".csv": ",", ".tsv": "\t"}
_SCORE_COLUMNS = ["feature", "allele"]
_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def coefficient_table(result: ResultRecord) -> pd.DataFrame:
    """Of genotypes, in the layout of PLINK's --score: each variant once, its allele, and its weights."""
    if result.alleles is None:
        return _entries(result)
    x = result.x_sparse
    if x.shape[1] == 1:
        table = _entries(result)
        leading = [*_SCORE_COLUMNS, "value"]
        return table[[*leading, *table.columns.drop(leading)]]
    used = np.unique(x.indices[x.data != 0])
    variants = pd.DataFrame(
        {"feature": _labels(result.feature_names, used), "allele": result.alleles[used, 0]}
    )
    tasks = _labels(result.task_names, np.arange(x.shape[1])).astype(str)
    return pd.concat([variants, pd.DataFrame(x[used].toarray(), columns=tasks)], axis=1)


def covariate_table(result: ResultRecord) -> pd.DataFrame:
    names, tasks = coefficient_names(result.covariates or ()), np.arange(result.x_sparse.shape[1])
    values = np.empty(0) if result.covariate_coefficients is None else result.covariate_coefficients.T.ravel()
    return pd.DataFrame(
        {
            "covariate": names * len(tasks),
            "task": _labels(result.task_names, tasks.repeat(len(names))),
            "value": values,
        }
    )


def path_table(results: Sequence[ResultRecord]) -> pd.DataFrame:
    table = pd.concat([_entries(result).assign(lam=result.lam) for result in results], ignore_index=True)
    return table[["lam", *table.columns[:-1]]]


def frequency_table(stable: StabilityRecord, threshold: float) -> pd.DataFrame:
    entries = stable.frequency_sparse.sorted_indices().tocoo()
    held = np.flatnonzero(entries.data >= threshold)
    held = held[np.argsort(-entries.data[held], kind="stable")]
    return pd.DataFrame(
        {
            "feature": _labels(stable.fit.feature_names, entries.row[held]),
            "task": _labels(stable.fit.task_names, entries.col[held]),
            "frequency": entries.data[held],
        }
    )


def _entries(result: ResultRecord) -> pd.DataFrame:
    entries = result.x_sparse.tocoo()
    held = np.lexsort((entries.row, entries.col))
    held = held[entries.data[held] != 0]
    table = pd.DataFrame(
        {
            "feature": _labels(result.feature_names, entries.row[held]),
            "task": _labels(result.task_names, entries.col[held]),
            "value": entries.data[held],
        }
    )
    if result.entry_errors is not None:
        table["standard_error_ignoring_selection"] = result.entry_errors[held]
    return table if result.alleles is None else table.assign(allele=result.alleles[entries.row[held], 0])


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
        elif suffix == ".tsv" and list(table.columns[:2]) == _SCORE_COLUMNS:
            _write_scores(table, file)
        else:
            # Without a byte-order mark, Excel reads UTF-8 as the system's old code page.
            plain = all(text.isascii() for text in _texts(table))
            _write_text(table, file, SEPARATORS[suffix], "utf-8" if plain else "utf-8-sig")


def _write_text(table: pd.DataFrame, file: Any, separator: str, encoding: str) -> None:
    """Text is quoted, and kept from being read as a formula."""
    safe = table.copy(deep=False)
    for position in _text_columns(table):
        safe.isetitem(position, table.iloc[:, position].map(as_text))
    safe.columns = table.columns.map(as_text)
    safe.to_csv(file, sep=separator, index=False, quoting=csv.QUOTE_NONNUMERIC, encoding=encoding)


def _write_scores(table: pd.DataFrame, file: Any) -> None:
    """PLINK knows no quotes, and splits at every blank."""

    def word(value: object) -> str:
        return "-" if value == "-" else as_text("_".join(str(value).split()))  # a deletion is no formula

    safe = table.copy(deep=False)
    for position in _text_columns(table):
        safe.isetitem(position, table.iloc[:, position].map(word))
    safe.columns = table.columns.map(word)
    if changed := [old for old, new in zip(table.iloc[:, 0], safe.iloc[:, 0], strict=True) if old != new]:
        logger.warning(
            "PLINK will not find %s, which were renamed to stay text in a spreadsheet", some(changed)
        )
    safe.to_csv(file, sep="\t", index=False, encoding="utf-8")


def _labels(names: Sequence[str] | None, positions: Array) -> Array:
    if names is None:
        return positions.astype(np.int64)
    return np.array([str(names[position]) for position in positions.tolist()], dtype=object)


def _text_columns(table: pd.DataFrame) -> list[int]:
    return [position for position, dtype in enumerate(table.dtypes) if dtype.kind not in "biuf"]


def _texts(table: pd.DataFrame) -> list[str]:
    cells = (cell for position in _text_columns(table) for cell in table.iloc[:, position].unique())
    return [*map(str, table.columns), *map(str, cells)]


def as_text(value: object) -> str:
    """With an apostrophe in front where a spreadsheet would take it for a formula."""
    text = str(value)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r")) else text
