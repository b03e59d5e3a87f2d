"""pandas and Dask DataFrames and Series."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bpiree_dist.data.cells import Cells, as_text, spread
from bpiree_dist.data.matrices.dtypes import working_dtype
from bpiree_dist.data.readers.arrays import ArraySource, sparse_source
from bpiree_dist.data.readers.columns import (
    Cell,
    Roles,
    assign_roles,
    category_in_a,
    plink_columns,
    text_column_advice,
)
from bpiree_dist.data.readers.options import ReadOptions
from bpiree_dist.data.readers.values import numbers_or_labels, stack_targets
from bpiree_dist.data.readers.views import arranged
from bpiree_dist.data.source import Piece, SampleIds, Source, Targets, bands
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array


def open_frame(table: Any, name: str, options: ReadOptions, as_response: bool) -> Source:
    """A table in memory is taken as it is: its index names the rows, and only PLINK's FID and IID do too."""
    frame = as_pandas(table)
    is_series = frame.ndim == 1
    if is_series:
        frame = frame.to_frame()
    names, width = index_names(frame.columns), len(frame.columns)
    is_mixed = options.are_covariates or bool(options.categorical) or not _are_plain(frame.dtypes)
    are_targets = as_response and (is_mixed or bool(plink_columns(names)))
    roles = assign_roles(name, names, width, None, options, are_targets)
    is_first_used = 0 in roles.features[:1] or (options.are_covariates and 0 in roles.targets)
    if names and options.row_names is None and names[0] == "Unnamed: 0" and is_first_used:
        raise InputError(
            f"the first column of {name}, 'Unnamed: 0', looks like an index that was saved with the table: "
            f"read it with pandas' index_col=0, or pass bp.read({name}, row_names=True) or row_names=False"
        )
    side = frame.iloc[:, [*roles.identifiers, *roles.targets]]
    features = frame if len(roles.features) == width else frame.iloc[:, roles.features]
    titles = None if names is None else [names[index] for index in roles.features]
    if not as_response and not options.model_columns:
        refuse_categories(features, name, titles)
    if hasattr(frame, "npartitions"):
        side = side.compute()
        source: Source = _DaskFrameSource(features, len(side), name, titles)
    else:
        source = _in_memory(features, name, titles)
    # Dask numbers each partition's rows from 0.
    restarts = hasattr(frame, "npartitions") and side.index.name is None and not side.index.is_unique
    if not restarts and options.row_names is not False and not roles.identifiers:
        source.row_names = index_names(side.index)
        source.has_default_index = source.row_names is None
    source.has_default_columns = names is None and features is frame
    source.column_names, source.is_vector = titles, is_series
    source.cells = roles.searchable(FrameCells(frame, names), options, as_response)
    add_side_columns(source, side, roles, names, options)
    return arranged(source, options) if options.transpose else source


def refuse_categories(features: Any, name: str, names: Sequence[str] | None) -> None:
    """Among A's columns, where they would be slopes."""
    for index, dtype in enumerate(features.dtypes):
        if _is_categorical(dtype) and not is_indicator(features.iloc[:, index]):
            raise category_in_a(name, index, names)


def is_indicator(categories: Any) -> bool:
    """The categories 0 and 1 are their own indicator."""
    return set(categories.dropna().unique()) <= {0, 1}


def as_pandas(table: Any) -> Any:
    if hasattr(table, "indexes"):  # xarray, which names the index of a dimension even if it has no labels
        frame = table.to_pandas()
        for axis, dimension in enumerate(table.dims):
            frame = frame if dimension in table.indexes else frame.rename_axis([None], axis=axis)
        return frame
    return table.to_pandas() if hasattr(table, "to_pandas") else table


def with_plink_index(frame: pd.DataFrame) -> tuple[pd.DataFrame, SampleIds | None]:
    """A table without its FID and IID, and the names that these give its rows."""
    if not (places := plink_columns(index_names(frame.columns))):
        return frame, None
    ids = SampleIds(*(as_names(frame.iloc[:, place]) for place in reversed(places)))
    return frame.drop(columns=frame.columns[places]), ids


def add_side_columns(
    source: Source, side: pd.DataFrame, roles: Roles, names: Sequence[str] | None, options: ReadOptions
) -> None:
    """Give a source its row names and responses, from a frame of the identifier and response columns."""
    count = len(roles.identifiers)
    if count:
        source.row_names = roles.row_names([as_names(side.iloc[:, index]) for index in range(count)])
    if roles.targets:
        titles = None if names is None else [names[index] for index in roles.targets]
        declared = [place for place, index in enumerate(roles.targets) if index in roles.categories]
        responses = side.iloc[:, count:]
        source.targets = frame_targets(source.name, responses, titles, options.are_covariates, declared)
    source.notes = (*source.notes, *roles.notes)


def frame_targets(
    name: str,
    frame: pd.DataFrame,
    titles: Sequence[str] | None,
    are_covariates: bool = False,
    categories: Collection[int] = (),
) -> Targets:
    """The columns at the positions `categories` become text, as do covariates of a categorical type."""
    columns = [
        np.array(as_names(column))
        if index in categories or (are_covariates and _is_categorical(column.dtype))
        else _responses(column, name)
        for index, (_, column) in enumerate(frame.items())
    ]
    return Targets(stack_targets(name, columns, titles, are_covariates), titles)


def index_names(index: pd.Index) -> list[str] | None:
    """None for pandas' default. pandas 3 also holds the identifiers 0, 1, 2... as a range, with a name."""
    is_range = isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1
    return None if is_range and index.name is None else as_names(index)


def as_names(values: Any) -> list[str]:
    """Identifiers as text. One gap makes pandas turn 7 into 7.0, which must still match 7."""
    return [
        "_".join(map(str, cell)) if isinstance(cell, tuple) else "" if cell is None else str(cell)
        for cell in as_cells(values)
    ]


def as_cells(values: Any) -> list[Cell]:
    if isinstance(values, pd.MultiIndex):
        return values.tolist()
    return [
        None if is_gap else int(cell) if isinstance(cell, float) and cell.is_integer() else cell
        for cell, is_gap in zip(values.tolist(), pd.isna(values), strict=True)
    ]


def not_numbers(name: str, index: int, names: Sequence[str] | None, held: str) -> InputError:
    column = repr(names[index]) if names else f"{index} (counting from 0)"
    return InputError(
        f"column {column} of {name} holds {held}, where real numbers are needed. "
        f"{text_column_advice(index, names)}"
    )


def _responses(column: pd.Series, name: str) -> Array:
    return numbers_or_labels(column.to_numpy(None if _are_plain([column.dtype]) else object), name)


def _is_categorical(dtype: Any) -> bool:
    """pandas' own type, or Arrow's."""
    return isinstance(dtype, pd.CategoricalDtype) or str(dtype).startswith("dictionary<")


def _are_plain(dtypes: Any) -> bool:
    return all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in set(dtypes))


def _common_dtype(frame: Any, name: str, names: Sequence[str] | None) -> np.dtype:
    """One type for all columns. Those that can hold gaps, or hold Python's own numbers, become floats."""
    if _are_plain(kinds := set(frame.dtypes)):
        return working_dtype(np.result_type(*kinds or [float]), name)
    for index, dtype in enumerate(frame.dtypes):
        if pd.api.types.is_numeric_dtype(dtype) and not pd.api.types.is_complex_dtype(dtype):
            continue
        if not isinstance(frame, pd.DataFrame) or dtype.kind in "cmM":
            raise not_numbers(
                name, index, names, "complex values" if dtype.kind == "c" else f"{dtype} values"
            )
        column = frame.iloc[:, index]
        if _responses(column, name).dtype.kind == "U":
            raise not_numbers(name, index, names, _first_text(column))
    return np.dtype(np.float64)


def _first_text(column: pd.Series) -> str:
    """Prefer the cell that kept a column of numbers from being read as such."""
    is_text = np.array([isinstance(cell, str | bytes) for cell in column.tolist()])
    is_word = is_text & pd.to_numeric(column.astype(object), errors="coerce").isna().to_numpy()
    row = int((is_word if is_word.any() else is_text).argmax())
    return f"text ({column.iloc[row]!r:.60} at row {row}, counting from 0)"


def _numbers(frame: pd.DataFrame, dtype: np.dtype) -> Array:
    if _are_plain(frame.dtypes):
        return frame.to_numpy(dtype)
    return np.array([_responses(frame.iloc[:, index], "") for index in range(frame.shape[1])], dtype).T


def _in_memory(frame: pd.DataFrame, name: str, names: Sequence[str] | None) -> Source:
    dtype, kinds = _common_dtype(frame, name, names), set(frame.dtypes)
    if kinds and all(isinstance(kind, pd.SparseDtype) and kind.fill_value == 0 for kind in kinds):
        return sparse_source(frame.sparse.to_coo(), name)
    return ArraySource(_numbers(frame, dtype), name)  # a view, where pandas holds one block


class FrameCells(Cells):
    def __init__(self, frame: Any, names: Sequence[str] | None) -> None:
        self._frame = frame
        self.names = names
        self.width = len(frame.columns)
        self.used = range(self.width)
        self.row_title = None if frame.index.name is None else str(frame.index.name)

    def sample(self, columns: Sequence[int]) -> list[list[str]]:
        part = self._frame.partitions[0].compute() if hasattr(self._frame, "npartitions") else self._frame
        rows = part.iloc[spread(len(part))].iloc[:, list(columns)]
        return list(map(as_text, rows.to_numpy(object).T))

    def read(self, columns: Sequence[int]) -> list[list[str]]:
        part = self._frame.iloc[:, list(columns)]
        part = part.compute() if hasattr(part, "npartitions") else part
        return [as_text(column) for _, column in part.items()]


class _DaskFrameSource(Source):
    order = "rows"

    def __init__(self, frame: Any, n: int, name: str, names: Sequence[str] | None) -> None:
        self.frame, self.name, self.shape = frame, name, (n, len(frame.columns))
        self.dtype = _common_dtype(frame, name, names)

    def pieces(self, max_bytes: int) -> Iterator[Piece]:
        row = 0
        for partition in self.frame.partitions:
            part = partition.compute()
            if len(part) and not np.can_cast(_common_dtype(part, self.name, self.column_names), self.dtype):
                raise InputError(
                    f"a partition of {self.name} does not have the types that the Dask DataFrame declares; "
                    "call its astype(float) first"
                )
            for band in bands(len(part), self.shape[1] * self.dtype.itemsize, max_bytes):
                yield Piece(row + band.start, 0, _numbers(part.iloc[band], self.dtype))
            row += len(part)
