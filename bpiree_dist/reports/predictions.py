"""Write predictions a few rows at a time, since all together may exceed the budget."""

import codecs
import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import batched, chain
from numbers import Number
from typing import Any, BinaryIO, TextIO

import numpy as np
import pandas as pd

from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.memory import format_bytes
from bpiree_dist.model.spill import NEGLIGIBLE, bands
from bpiree_dist.reports.destination import PathLike, new_file
from bpiree_dist.reports.tables import SEPARATORS, as_text, table_format

_CHUNK_RECORD = 1000  # bytes
_CELLS = 1 << 14  # that are turned into text at a time
_RANK = np.dtype([("item", "i8"), ("score", "f8")])
Names = Sequence[str] | None


def write_predictions(values: Array, rows: Names, tasks: Names, path: PathLike, memory: int) -> None:
    suffix = table_format(path, also=(".npy",))
    with new_file(path) as file:
        if suffix == ".npy":
            _write_array(values, file)
        elif suffix == ".parquet":
            _write_parquet(_tables(values, rows, tasks, _row_group_bytes(values, memory)), file)
        else:
            text = _prediction_text(values, rows, tasks, SEPARATORS[suffix], os.linesep)
            _write_text(text, [rows, tasks, _labels(values)], file)


def print_predictions(values: Array, rows: Names, tasks: Names, file: TextIO) -> None:
    file.writelines(_prediction_text(values, rows, tasks, ",", "\n"))


def _write_text(text: Iterator[str], names: list[Iterable[str] | None], file: BinaryIO) -> None:
    """`names` are all that the text holds beside numbers."""
    if not all(str(name).isascii() for each in names if each is not None for name in each):
        file.write(codecs.BOM_UTF8)  # or Excel reads UTF-8 as the system's old code page
    file.writelines(part.encode() for part in text)


def _prediction_text(values: Array, rows: Names, tasks: Names, separator: str, end: str) -> Iterator[str]:
    """One column a task, after the rows' names where there are any. Even one line may be too long to hold."""
    values = values.reshape(len(values), -1)
    titles = chain([] if rows is None else ["id"], _titles(tasks, values.shape[1]))
    for number, some in enumerate(batched(titles, _CELLS, strict=False)):
        yield separator * bool(number) + separator.join(map(_cell, some))
    yield end
    spell = repr if values.dtype.kind in "biuf" else _cell
    for band in bands(values):
        for row, line in enumerate(values[band], band.start):
            lead = "" if rows is None else _cell(rows[row]) + separator
            for start in range(0, len(line), _CELLS):
                yield lead + separator.join(map(spell, line[start : start + _CELLS].tolist()))
                lead = separator
            yield end


def _cell(value: Any) -> str:
    """Text is quoted."""
    return str(value) if isinstance(value, Number) else '"' + as_text(value).replace('"', '""') + '"'


def _titles(tasks: Names, count: int) -> Iterable[str]:
    if tasks is not None:
        return tasks
    return ["prediction"] if count == 1 else (f"task_{task}" for task in range(count))


def _tables(values: Array, rows: Names, tasks: Names, size: int) -> Iterator[pd.DataFrame]:
    """With the columns of `_prediction_text`."""
    values = values.reshape(len(values), -1)
    names = pd.Index(list(_titles(tasks, values.shape[1])))
    for band in bands(values, row_bytes=0 if rows is None else 100, size=size):
        table = pd.DataFrame(values[band], columns=names)
        if rows is not None:
            table.insert(0, "id", list(rows[band]), allow_duplicates=True)
        yield table


def write_top(items: Indices, scores: Floats, rows: Names, tasks: Names, path: PathLike) -> None:
    """A .npy file gets (n, k) records of `item` and `score`, and a table one line for each task listed."""
    suffix = table_format(path, also=(".npy",))
    with new_file(path) as file:
        if suffix == ".npy":
            _write_header(_RANK, items.shape, file)
            for band, _ in zip(bands(items), bands(scores), strict=True):
                file.write(np.rec.fromarrays([items[band], scores[band]], dtype=_RANK).tobytes())
        elif suffix == ".parquet":
            _write_parquet(_top_tables(items, scores, rows, tasks), file)
        else:
            text = _top_text(_top_tables(items, scores, rows, tasks), SEPARATORS[suffix], os.linesep)
            _write_text(text, [rows, tasks], file)


def print_top(items: Indices, scores: Floats, rows: Names, tasks: Names, file: TextIO) -> None:
    file.writelines(_top_text(_top_tables(items, scores, rows, tasks), ",", "\n"))


def _top_text(tables: Iterator[pd.DataFrame], separator: str, end: str) -> Iterator[str]:
    for number, table in enumerate(tables):
        lines = chain([] if number else [table.columns], table.itertuples(index=False, name=None))
        yield "".join(separator.join(map(_cell, line)) + end for line in lines)


def _top_tables(items: Indices, scores: Floats, rows: Names, tasks: Names) -> Iterator[pd.DataFrame]:
    """Ranks count from 1. Positions from 0 stand in for absent names."""
    size = _CELLS * items.itemsize
    for band, _ in zip(bands(items, size=size), bands(scores, size=size), strict=True):
        row, rank = np.nonzero(items[band] >= 0)
        yield pd.DataFrame(
            {
                "id": _named(band.start + row, rows),
                "rank": rank + 1,
                "task": _named(items[band][row, rank], tasks),
                "score": scores[band][row, rank],
            }
        )


def _named(positions: Indices, names: Names) -> Any:
    if names is None:
        return positions
    return pd.array([str(names[position]) for position in positions.tolist()], dtype="string")


def _labels(values: Array) -> set[str]:
    if values.dtype.kind in "biuf":
        return set()
    return {str(label) for band in bands(values) for label in pd.unique(values[band].ravel())}


def _write_header(dtype: np.dtype, shape: tuple[int, ...], file: BinaryIO) -> None:
    header = {"descr": np.lib.format.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)


def _write_array(values: Array, file: BinaryIO) -> None:
    dtype = np.array(list(_labels(values))).dtype if values.dtype.hasobject else values.dtype
    _write_header(dtype, values.shape, file)
    for band in bands(values):
        file.write(values[band].astype(dtype, copy=False).tobytes())


def _row_group_bytes(values: Array, memory: int) -> int:
    """Parquet's writer holds a record of every column in every group of rows until the end."""
    records = _CHUNK_RECORD * values[:1].size * values.nbytes
    size = max(memory // 8, NEGLIGIBLE)
    if records > size * size:
        raise InputError(
            f"memory={format_bytes(memory)} is too little for a Parquet file of {values[:1].size} columns; "
            f"{format_bytes(8 * records**0.5, round_up=True)} would do, and so would a .npy or .csv file"
        )
    return size


def _write_parquet(tables: Iterator[pd.DataFrame], file: BinaryIO) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    first = pa.Table.from_pandas(next(tables), preserve_index=False)
    with pq.ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(pa.Table.from_pandas(table, first.schema, preserve_index=False))
