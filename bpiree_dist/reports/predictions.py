"""Write predictions a few rows at a time, since all together may exceed the budget."""

import codecs
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array
from bpiree_dist.model.memory import format_bytes
from bpiree_dist.model.spill import BAND_BYTES, NEGLIGIBLE, bands
from bpiree_dist.reports.destination import PathLike, new_file
from bpiree_dist.reports.tables import SEPARATORS, table_format, write_text_table

_CHUNK_RECORD = 1000  # bytes
Names = Sequence[str] | None


def write_predictions(values: Array, rows: Names, tasks: Names, path: PathLike, memory: int) -> None:
    suffix = table_format(path, also=(".npy",))
    with new_file(path) as file:
        if suffix == ".npy":
            _write_array(values, file)
        elif suffix == ".parquet":
            _write_parquet(_tables(values, rows, tasks, _row_group_bytes(values, memory)), file)
        else:
            names = (name for each in (rows, tasks, _labels(values)) if each is not None for name in each)
            if not all(str(name).isascii() for name in names):
                file.write(codecs.BOM_UTF8)  # or Excel reads UTF-8 as the system's old code page
            print_predictions(values, rows, tasks, file, SEPARATORS[suffix])


def print_predictions(values: Array, rows: Names, tasks: Names, file: Any, separator: str = ",") -> None:
    for number, table in enumerate(_tables(values, rows, tasks)):
        write_text_table(table, file, separator, header=not number)


def _tables(values: Array, rows: Names, tasks: Names, size: int = BAND_BYTES) -> Iterator[pd.DataFrame]:
    """One column a task, after the rows' names where there are any."""
    values = values.reshape(len(values), -1)
    count = values.shape[1]
    names = pd.Index(
        tasks if tasks is not None else ["prediction"] if count == 1 else [f"task_{k}" for k in range(count)]
    )
    for band in bands(values, row_bytes=0 if rows is None else 100, size=size):
        table = pd.DataFrame(values[band], columns=names)
        if rows is not None:
            table.insert(0, "id", list(rows[band]), allow_duplicates=True)
        yield table


def _labels(values: Array) -> set[str]:
    if values.dtype.kind in "biuf":
        return set()
    return {str(label) for band in bands(values) for label in pd.unique(values[band].ravel())}


def _write_array(values: Array, file: BinaryIO) -> None:
    dtype = np.array(list(_labels(values))).dtype if values.dtype.hasobject else values.dtype
    header = {"descr": np.lib.format.dtype_to_descr(dtype), "fortran_order": False, "shape": values.shape}
    np.lib.format.write_array_header_1_0(file, header)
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
