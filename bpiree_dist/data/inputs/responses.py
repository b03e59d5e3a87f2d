"""B, in its own order of rows: numbers or labels, in memory or on disk."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bpiree_dist.data.inputs.features import fits
from bpiree_dist.data.inputs.request import Data, as_data
from bpiree_dist.data.limits import opening_within
from bpiree_dist.data.matrices.adapters import as_matrix
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array
from bpiree_dist.model.matrix import Matrix

if TYPE_CHECKING:
    from bpiree_dist.data.source import Source, Targets


@dataclass
class Responses:
    matrix: Matrix
    """NaN marks a gap."""
    is_vector: bool
    name: str = "B"
    row_names: Sequence[str] | None = None
    labels: Array | None = None
    notes: Sequence[str] = ()


def load_responses(B: Any, n: int, memory: int) -> Responses:
    """`n` is the number of rows of A."""
    if type(B) is np.ndarray and B.dtype.kind in "biuf" and B.ndim in (1, 2) and B.size:
        return Responses(as_matrix(B.reshape(len(B), -1), "B"), B.ndim == 1)
    from bpiree_dist.data.readers.opening import report

    data = as_data(B)
    if data._impute is not None or data._dtype is not None:
        raise InputError(
            "impute and dtype apply to A only; to leave out rows without a response, "
            "give drop_missing=True (--drop-missing)"
        )
    try:
        with opening_within(data._memory or memory):
            source = report(_open(data, n))
    except InputError as error:
        raise type(error)(flags_of_b(str(error))) from error.__cause__
    is_stored = isinstance(data._given, str | os.PathLike)
    if source.targets is not None:
        responses = from_targets(source.targets, source.name)
        responses.is_vector &= is_stored or source.is_vector or len(data._options.target) == 1
    else:
        responses = Responses(
            _numbers(source, data._memory or memory, is_stored), source.is_vector, source.name
        )
    return replace(responses, row_names=source.row_names, notes=source.notes)


def flags_of_b(message: str) -> str:
    """On the command line, the options for reading B have flags of their own."""
    return message.replace("(--", "(--b-")


def from_targets(targets: "Targets", name: str) -> Responses:
    values, labels = targets.values, None
    if values.dtype.kind in "OSUT":
        texts = np.array(values.tolist(), dtype=str)
        labels = np.unique(texts[texts != ""])
        values = np.where(texts == "", np.nan, np.searchsorted(labels, texts))
    matrix = as_matrix(values, name)
    matrix.column_names = targets.names
    return Responses(matrix, values.shape[1] == 1, name, labels=labels)


def _open(data: Data, n: int) -> "Source":
    from bpiree_dist.data.readers.opening import open_as
    from bpiree_dist.data.readers.options import UnclearHeader

    try:
        return open_as(data._given, data._options, "B", as_response=True)
    except UnclearHeader:
        for header in (False, True):
            with suppress(InputError):
                source = open_as(data._given, replace(data._options, header=header), "B", as_response=True)
                if source.shape[0] == n:
                    source.note(f"the first row is {'a header' if header else 'data'}, as A has {n:,} rows")
                    return source
        raise


def _numbers(source: "Source", memory: int, is_stored: bool) -> Matrix:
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
