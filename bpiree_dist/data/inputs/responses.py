"""B, in its own order of rows: numbers or labels, in memory or on disk."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bpiree_dist.data.inputs.features import fits
from bpiree_dist.data.inputs.matching import Axis, rows_of
from bpiree_dist.data.inputs.request import as_data
from bpiree_dist.data.limits import opening_within
from bpiree_dist.data.matrices.adapters import as_matrix
from bpiree_dist.data.source import SampleIds, Source, plink_gaps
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


def load_responses(B: Any, rows: Axis, memory: int, are_phenotypes: bool = True) -> Responses:
    """`rows` are A's. Without `are_phenotypes`, 0 is a value like any other in PLINK's tables."""
    if type(B) is np.ndarray and B.dtype.kind in "biuf" and B.ndim in (1, 2) and B.size:
        return Responses(as_matrix(B.reshape(len(B), -1), "B"), B.ndim == 1, Axis("row", len(B)))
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
        responses = from_targets(source, source.name, are_phenotypes)
        responses.is_vector &= is_stored or source.is_vector or len(data._options.target) == 1
    else:
        responses = Responses(
            _numbers(source, data._memory or memory, is_stored),
            source.is_vector,
            rows_of(source),
            source.name,
        )
    return replace(responses, notes=source.notes)


def from_targets(table: Any, name: str, are_phenotypes: bool = True) -> Responses:
    """The responses that a Source or a store carries."""
    targets, labels = table.targets, None
    is_plink = are_phenotypes and isinstance(table.row_names, SampleIds)
    values = plink_gaps(targets.values) if is_plink else targets.values
    if values.dtype.kind in "OSUT":
        texts = np.array(values.tolist(), dtype=str)
        labels = np.unique(texts[texts != ""])
        values = np.where(texts == "", np.nan, np.searchsorted(labels, texts))
    matrix = as_matrix(values, name)
    matrix.column_names = targets.names
    return Responses(matrix, values.shape[1] == 1, rows_of(table), name, labels=labels)


def open_table(given: Any, options: "ReadOptions", rows: Axis, name: str) -> Source:
    """Open values that go with A's rows, which help to recognise a file's header and identifiers."""
    from bpiree_dist.data.readers.opening import open_as, report
    from bpiree_dist.data.readers.options import UnclearHeader

    n = rows.length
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
