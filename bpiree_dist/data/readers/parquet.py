"""Parquet files, and folders of them, read a band of columns at a time."""

import base64
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from bpiree_dist.data.cells import Cells, as_text, spread
from bpiree_dist.data.limits import LONGEST_CELL, check_header, check_held
from bpiree_dist.data.matrices.dtypes import working_dtype
from bpiree_dist.data.readers.columns import Cell, assign_roles, category_in_a
from bpiree_dist.data.readers.files import reading
from bpiree_dist.data.readers.frames import (
    add_side_columns,
    as_cells,
    index_names,
    is_indicator,
    not_numbers,
)
from bpiree_dist.data.readers.options import ReadOptions
from bpiree_dist.data.readers.views import arranged
from bpiree_dist.data.source import Piece, Source, bands, matrix_shape
from bpiree_dist.errors import InputError

_SAMPLED_ROWS = 1000
_LARGEST_FOOTER = 200_000_000


def open_parquet(path: str, options: ReadOptions, as_response: bool) -> Source:
    source = ParquetSource(path, options, as_response)
    return arranged(source, options) if options.transpose else source


def parquet_titles(path: str) -> list[str]:
    return _footer(_parts(path)[0]).schema.to_arrow_schema().names


def _index_title(stored_index: list[Any]) -> str | None:
    """pandas lists an index by its column, or describes it if it is a range."""
    last = stored_index[-1]
    title = last if isinstance(last, str) else last.get("name")
    return None if title is None else str(title)


class ParquetSource(Source):
    order = "columns"

    def __init__(self, path: str, options: ReadOptions, as_response: bool) -> None:
        self.name, self.parts = path, [(part, _footer(part)) for part in _parts(path)]
        schema = self._schema()
        stored_index = (schema.pandas_metadata or {}).get("index_columns", [])
        index = [item for item in stored_index if isinstance(item, str) and item in schema.names]
        names = [name for name in schema.names if name not in index]
        n, _ = matrix_shape(path, (sum(metadata.num_rows for _, metadata in self.parts), len(names)))
        leaves = self.parts[0][1].schema
        self._texts = {
            leaf.path: index
            for index, leaf in enumerate(map(leaves.column, range(len(leaves))))
            if leaf.physical_type.endswith("BYTE_ARRAY")
        }

        def sample(column: int) -> list[Cell]:
            values = self._read([names[column]]).column(0).slice(0, _SAMPLED_ROWS).to_pandas()
            return [cell if isinstance(cell, int | float | None) else str(cell) for cell in as_cells(values)]

        row_names = None if options.row_names is False else self._index(index, stored_index)
        is_named = bool(index) and not index[0].startswith("__")  # else it may be what filtering left
        roles = assign_roles(path, names, len(names), None if is_named else sample, options, as_response)
        typed = self._categories(schema)
        if options.are_covariates:
            roles.categories |= {column for column in roles.targets if names[column] in typed}
        for column in roles.features.tolist() if typed and not options.model_columns else ():
            if names[column] in typed and not is_indicator(self.column(names[column])):
                raise category_in_a(path, column, names)
        cells = _ParquetCells(self, names)
        cells.row_title = _index_title(stored_index) if row_names else None
        self.cells = roles.searchable(cells, options, as_response)
        self.row_names, self.column_names = row_names, [names[column] for column in roles.features]
        self.shape, self.dtype = (n, len(roles.features)), self._dtype(schema, self.column_names)
        is_numbered = bool(stored_index) and not index and len(self.parts) == 1 and row_names is None
        self.has_default_index = is_numbered and options.row_names is None and not roles.identifiers
        if row_names and not roles.identifiers:
            self.note("row names from pandas' index")
        side = self._read(list(dict.fromkeys(names[i] for i in (*roles.identifiers, *roles.targets))))
        frame = side.to_pandas(ignore_metadata=True)[[names[i] for i in (*roles.identifiers, *roles.targets)]]
        add_side_columns(self, frame, roles, names, options)

    def column(self, name: str) -> pd.Series:
        return self._read([name]).column(0).to_pandas()

    def head(self, columns: Sequence[str]) -> pa.RecordBatch:
        """The first rows of those columns that hold one value a cell, and are within the limits."""
        path, metadata = max(self.parts, key=lambda part: part[1].num_rows)
        schema = metadata.schema.to_arrow_schema()
        readable = []
        for name in columns:
            with suppress(InputError):
                if name in self._texts:
                    self._check_text(name)
                readable += [name] * (not pa.types.is_nested(schema.field(name).type))
        with reading(self.name), pq.ParquetFile(path, metadata=metadata) as file:
            return next(file.iter_batches(_SAMPLED_ROWS, columns=readable))

    def _categories(self, schema: pa.Schema) -> set[str]:
        """Parquet has no such type: pandas and Arrow note it in the footer, and restore it for text."""
        described = (schema.pandas_metadata or {}).get("columns", ())
        typed = {
            each.get("field_name") or each["name"]
            for each in described
            if each["pandas_type"] == "categorical"
        }
        if written := (self.parts[0][1].metadata or {}).get(b"ARROW:schema"):
            fields = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(written)))
            typed |= {field.name for field in fields if pa.types.is_dictionary(field.type)}
        return typed

    def _schema(self) -> pa.Schema:
        schema = self.parts[0][1].schema.to_arrow_schema()
        if len(set(schema.names)) < len(schema.names):
            raise InputError(f"{self.name} has several columns of one name")
        for part, metadata in self.parts[1:]:
            if not metadata.schema.to_arrow_schema().equals(schema):
                raise InputError(f"{part} does not have the columns and types of {self.parts[0][0]}")
        return schema

    def _read(self, columns: Sequence[str]) -> pa.Table:
        for name in self._texts.keys() & columns:
            self._check_text(name)
        tables = []
        with reading(self.name):
            for part, metadata in self.parts:
                with pq.ParquetFile(part, metadata=metadata) as file:
                    tables.append(file.read(columns).select(columns))
            return pa.concat_tables(tables)

    def _check_text(self, name: str) -> None:
        """Text can be of any length, and compress to almost nothing."""
        chunks = [
            metadata.row_group(group).column(self._texts[name])
            for _, metadata in self.parts
            for group in range(metadata.num_row_groups)
        ]
        what = f"the column {name!r:.60} of {self.name}"
        if any(chunk.total_uncompressed_size > LONGEST_CELL * (chunk.num_values + 1) for chunk in chunks):
            raise InputError(f"{what} is beyond the limit of {LONGEST_CELL:,} characters in a cell")
        check_held(what, 3 * sum(chunk.total_uncompressed_size for chunk in chunks))

    def _index(self, columns: list[str], stored: list[Any]) -> list[str] | None:
        if columns:
            frame = self._read(columns).to_pandas(ignore_metadata=True)
            if columns[0] == "__null_dask_index__" and frame.duplicated().any():
                return None
            return index_names(frame.set_index(columns).index.copy())
        if len(self.parts) == 1 and stored and isinstance(stored[0], dict):
            span = pd.RangeIndex(
                stored[0]["start"], stored[0]["stop"], stored[0]["step"], name=stored[0].get("name")
            )
            return index_names(span) if len(span) == self.parts[0][1].num_rows else None
        return None

    def _dtype(self, schema: pa.Schema, features: Sequence[str]) -> np.dtype:
        kinds = set()
        for index, name in enumerate(features):
            kind = schema.field(name).type
            if pa.types.is_decimal(kind) or pa.types.is_null(kind):
                kind = pa.float64()
            if not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)):
                is_text = "string" in str(kind)
                raise not_numbers(self.name, index, features, "text" if is_text else f"{kind} values")
            kinds.add(kind)
        dtype = working_dtype(
            np.result_type(*[kind.to_pandas_dtype() for kind in kinds] or [float]), self.name
        )
        return (
            np.result_type(dtype, np.float32)
            if dtype.kind != "f" and self._may_have_gaps(features)
            else dtype
        )

    def _may_have_gaps(self, features: Sequence[str]) -> bool:
        wanted = set(features)
        for _, metadata in self.parts:
            for group in map(metadata.row_group, range(metadata.num_row_groups)):
                for column in map(group.column, range(group.num_columns)):
                    known = column.statistics
                    if column.path_in_schema in wanted and (known is None or known.null_count != 0):
                        return True
        return False

    def pieces(self, max_bytes: int) -> Iterator[Piece]:
        kind, names = pa.from_numpy_dtype(self.dtype), self.column_names or []
        for band in bands(self.shape[1], 3 * self.shape[0] * self.dtype.itemsize + 4096, max_bytes):
            values = np.empty((self.shape[0], band.stop - band.start), self.dtype, order="F")
            for index, column in enumerate(self._read(names[band]).columns):
                values[:, index] = column.cast(kind, safe=False).to_numpy()
            yield Piece(0, band.start, values)


class _ParquetCells(Cells):
    def __init__(self, source: ParquetSource, names: Sequence[str]) -> None:
        self._source = source
        self._titles = self.names = names
        self.width = len(names)

    def sample(self, columns: Sequence[int]) -> list[list[str]]:
        titles = [self._titles[column] for column in columns]
        head = self._source.head(titles)
        rows = spread(head.num_rows)
        found = {
            name: as_text(cells.to_numpy(False)[rows])
            for name, cells in zip(head.column_names, head.columns, strict=True)
        }
        return [found.get(title, []) for title in titles]

    def read(self, columns: Sequence[int]) -> list[list[str]]:
        return [as_text(self._source.column(self._titles[column])) for column in columns]


def _footer(path: str) -> pq.FileMetaData:
    with reading(path), open(path, "rb") as file:
        file.seek(max(0, os.path.getsize(path) - 8))
        if (end := file.read()).endswith(b"PAR1"):
            check_header(path, int.from_bytes(end[:4], "little"), _LARGEST_FOOTER)
        return pq.read_metadata(file)


def _parts(path: str) -> list[str]:
    """The files of a data set, with part.10 after part.9."""
    if not os.path.isdir(path):
        return [path]
    names = [name for name in os.listdir(path) if not name.startswith(("_", "."))]
    if folders := [name for name in names if os.path.isdir(os.path.join(path, name))]:
        raise InputError(
            f"{path} keeps a column in the names of folders, such as {folders[0]!r}: "
            "pass dask.dataframe.read_parquet(path) instead"
        )
    names = [name for name in names if name.lower().endswith((".parquet", ".pq"))] or names
    names.sort(key=lambda name: re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name))
    return [os.path.join(path, name) for name in names]
