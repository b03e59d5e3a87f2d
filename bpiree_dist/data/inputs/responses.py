"""B, in its own order of rows: numbers or labels, in memory or on disk."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bpiree_dist.data.cells import SEARCHED_ARRAY_COLUMNS, ArrayCells
from bpiree_dist.data.inputs.features import fits
from bpiree_dist.data.inputs.matching import Axis, rows_of
from bpiree_dist.data.inputs.request import as_data
from bpiree_dist.data.limits import opening_within
from bpiree_dist.data.matrices.adapters import as_matrix
from bpiree_dist.data.source import SampleIds, Source, unknown_status, without_plink_marks
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array
from bpiree_dist.model.matrix import Matrix

if TYPE_CHECKING:
    from bpiree_dist.data.readers.options import ReadOptions


@dataclass
class Responses:
    matrix: Matrix
    """NaN marks a gap."""
    is_vector: bool
    rows: Axis
    name: str = "B"
    labels: Array | None = None
    notes: Sequence[str] = ()
    unknown_status: Array | None = None
    """Where a 0 was read as PLINK's code for neither case nor control, and is now a gap."""


def load_responses(B: Any, rows: Axis, memory: int, may_be_status: bool = False) -> Responses:
    """`rows` are A's. Unless B `may_be_status`, 0 is a value like any other in PLINK's tables."""
    if type(B) is np.ndarray and B.dtype.kind in "biuf" and B.ndim in (1, 2) and B.size:
        matrix = as_matrix(B.reshape(len(B), -1), "B")
        return _searchable(Responses(matrix, B.ndim == 1, Axis("row", len(B))))
    data = as_data(B)
    if data._impute is not None or data._dtype is not None:
        raise InputError(
            "impute and dtype apply to A only; to leave out rows without a response, "
            "give drop_missing=True (--drop-missing)"
        )
    with opening_within(data._memory or memory):
        source = open_table(data._given, data._options, rows, "B")
    is_stored = isinstance(data._given, str | os.PathLike)
    if source.targets is not None:
        responses = from_targets(source, source.name, may_be_status)
        responses.is_vector &= is_stored or source.is_vector or len(data._options.target) == 1
    else:
        responses = Responses(
            _numbers(source, data._memory or memory, is_stored),
            source.is_vector,
            rows_of(source),
            source.name,
        )
    return _searchable(replace(responses, notes=source.notes))


def from_targets(table: Any, name: str, may_be_status: bool) -> Responses:
    """The responses that a Source or a store carries."""
    targets = table.targets
    values = targets.values
    labels = unknown = None
    if isinstance(table.row_names, SampleIds):
        values = without_plink_marks(values)
        if may_be_status and values.dtype.kind == "f":
            unknown = unknown_status(values)
            values[unknown] = np.nan
    if values.dtype.kind in "OSUT":
        texts = np.array(values.tolist(), dtype=str)
        labels = np.unique(texts[texts != ""])
        values = np.where(texts == "", np.nan, np.searchsorted(labels, texts))
    matrix = as_matrix(values, name)
    matrix.column_names = targets.names
    return Responses(matrix, values.shape[1] == 1, rows_of(table), name, labels, unknown_status=unknown)


def _searchable(responses: Responses) -> Responses:
    """An array has no column of labels, yet one of its first may hold identifiers that are numbers."""
    rows = responses.rows
    if responses.matrix.shape[1] < 2 or any(
        own is not None for own in (rows.cells, rows.names, responses.labels)
    ):
        return responses
    cells = ArrayCells(partial(_leading_columns, responses.matrix), responses.matrix.shape[1])
    return replace(responses, rows=rows._replace(cells=cells))


def _leading_columns(matrix: Matrix) -> Array:
    return matrix.columns(np.arange(min(matrix.shape[1], SEARCHED_ARRAY_COLUMNS))).dense()


def open_table(given: Any, options: "ReadOptions", rows: Axis, name: str) -> Source:
    """Open values that go with A's rows, which help to recognise a file's header and identifiers."""
    from bpiree_dist.data.readers.opening import open_as, report
    from bpiree_dist.data.readers.options import UnclearHeader

    n = rows.length
    if _has_column_types(given, options):
        given = _as_frame(given)
        options = (
            options if options.id_column is not None else replace(options, row_names=bool(options.row_names))
        )
    if isinstance(given, str | os.PathLike):
        from bpiree_dist.data.readers.phenotypes import phenotype_options

        options = phenotype_options(os.path.expanduser(given), options, rows.names)
    try:
        return report(open_as(given, options, name, as_response=True))
    except UnclearHeader:
        for header in (False, True):
            with suppress(InputError):
                source = open_as(given, replace(options, header=header), name, as_response=True)
                if source.shape[0] == n:
                    source.note(f"the first row is {'a header' if header else 'data'}, as A has {n:,} rows")
                    return report(source)
        raise


def _has_column_types(given: Any, options: "ReadOptions") -> bool:
    """Whether this is an array that must be read as a DataFrame, to keep its numbers and categories apart."""
    if not isinstance(given, np.ndarray):
        return options.are_covariates and hasattr(given, "categories")  # pandas' Categorical
    is_mixed = options.are_covariates and given.dtype.kind == "O" and given.ndim == 2
    return is_mixed or bool(given.dtype.names or options.categorical)


def _as_frame(array: Any) -> Any:
    import pandas as pd

    if fields := getattr(array.dtype, "names", None):
        return pd.DataFrame({name: array[name] for name in fields})
    if array.ndim not in (1, 2):
        raise InputError(f"a table has two dimensions, not {array.ndim}")
    return pd.DataFrame(array)


def _numbers(source: Source, memory: int, is_stored: bool) -> Matrix:
    values = source.in_place()
    if isinstance(values, Matrix):
        return values
    is_at_hand = isinstance(values, np.ndarray) and not is_stored
    if values is not None and (is_at_hand or not fits(source, memory // 8)):
        matrix = as_matrix(values, source.name)
    elif not fits(source, memory):
        from bpiree_dist.data.inputs.temporary import temporary_store

        return temporary_store(source, memory)
    else:
        matrix = as_matrix(source.to_sparse() if source.sparse else source.to_array(), source.name)
    matrix.column_names = source.column_names
    return matrix
