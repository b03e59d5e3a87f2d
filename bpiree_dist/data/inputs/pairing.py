"""Pair A with B, row for row, and deal with rows that have no response."""

import logging
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import xxhash

from bpiree_dist.data.inputs.covariates import CovariateTable, load_covariates
from bpiree_dist.data.inputs.features import load_matrix
from bpiree_dist.data.inputs.labelled import pair_with
from bpiree_dist.data.inputs.matching import (
    Axis,
    columns_of,
    joint_rows,
    match_labels,
    rows_of,
    unmatched,
)
from bpiree_dist.data.inputs.request import Data, as_data, is_plain
from bpiree_dist.data.inputs.responses import Responses, from_targets, load_responses
from bpiree_dist.data.inputs.traits import warn_of_traits_in_a, without_traits
from bpiree_dist.data.limits import opening_within
from bpiree_dist.data.matrices.blocks import Block, DenseBlock, SparseBlock
from bpiree_dist.data.matrices.in_memory import ArrayMatrix
from bpiree_dist.data.source import SampleIds
from bpiree_dist.data.spelling import warn_of_spellings
from bpiree_dist.data.wording import some
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array, Indices
from bpiree_dist.model.block import Parallel, in_turn
from bpiree_dist.model.matrix import Matrix

logger = logging.getLogger("bpiree_dist")

_LEAVE_OUT = "To leave those rows out, give drop_missing=True (--drop-missing). "
_ZERO_AS_NUMBER = "To take 0 as a number, give bp.read(B, id_column='IID') (--b-id-column IID)"


@dataclass(frozen=True)
class Inputs:
    matrix: Matrix
    responses: Matrix
    """Row i belongs to row i of `matrix`."""
    is_vector: bool
    rows: Axis
    columns: Axis
    match: str
    memory: int
    labels: Array | None = None
    """Where B held text: the distinct labels, sorted. `responses` then holds positions in this array."""
    kept_rows: Array | None = None
    """False for the rows that are left out. Their place in `responses` holds a copy of a kept row."""
    has_gaps: bool = False
    """Whether `responses` holds NaN, for the kept rows that some tasks lack."""
    covariates: CovariateTable | None = None

    def for_rows(self, name: str, values: Any) -> Any:
        """Values for A's rows, in their order: see `pair_with`. Rows without a response need none."""
        return pair_with(self.rows, values, name, self.memory, self.match, self.kept_rows)

    def for_columns(self, name: str, values: Any) -> Any:
        return pair_with(self.columns, values, name, self.memory)


def load_inputs(
    A: Any,
    B: Any,
    *,
    memory: int,
    match: str,
    drop_missing: bool | str,
    covariates: Any = None,
    may_be_status: bool = True,
    has_workers: bool = False,
) -> Inputs:
    """B is read and checked before A's values are, since those may take long.

    `may_be_status` says whether the loss lets 0, 1 and 2 in PLINK's tables mean unknown, control and case.
    """
    if match not in ("auto", "names", "position"):
        raise InputError(f"match must be 'auto', 'names' or 'position', not {match!r}")
    if is_plain(A):
        features: Any = load_matrix(A, memory, has_workers)
        outline = features
    else:
        features = as_data(A)
        with opening_within(memory):
            outline = features._source
    ours = rows_of(outline)
    try:
        if B is None:
            responses = _own_responses(outline, may_be_status)
        else:
            responses = load_responses(B, ours, memory, may_be_status)
    except InputError as error:  # on the command line, the options for reading B have flags of their own
        if B is None:
            raise
        raise type(error)(re.sub(r"\(--(?!memory|drop-missing)", "(--b-", str(error))) from error.__cause__
    warn_of_traits_in_a(features, B, outline.column_names, responses.matrix.column_names)
    if responses.labels is not None:
        warn_of_spellings("B", responses.labels.tolist())
    n, rows = ours.length, None if B is None else match_labels(ours, responses.rows, match, "B")
    if rows is None:
        if responses.matrix.shape[0] != n:
            raise _different_lengths(outline.shape, responses)
        ours = joint_rows(ours, responses.rows)
    elif not drop_missing and rows.min() < 0:
        raise unmatched(ours, rows < 0, "B", _LEAVE_OUT)
    table = None if covariates is None else load_covariates(covariates, ours, memory, match)
    usable = np.ones(n, bool) if rows is None else rows >= 0
    places = np.arange(n) if rows is None else rows
    if table is not None:
        table = without_traits(table, responses.matrix, places)
        usable = usable & table.complete_rows(None if drop_missing else usable, _LEAVE_OUT)
        if not usable.any():
            raise InputError("no row has both a response and all its covariates")
    kept, has_gaps = _kept_rows(responses, rows, usable, drop_missing)
    _warn_of_unknown_status(responses, places[usable])
    if kept is not None:
        rows = np.where(kept, places, places[kept.argmax()])
    values = responses.matrix if rows is None else _Reordered(responses.matrix, rows)
    matrix = load_matrix(features, memory) if isinstance(features, Data) else features
    return Inputs(
        matrix,
        values,
        responses.is_vector,
        ours,
        columns_of(outline),
        match,
        memory,
        responses.labels,
        kept,
        has_gaps,
        table,
    )


def _own_responses(features: Any, may_be_status: bool) -> Responses:
    if getattr(features, "targets", None) is None:
        notes = [note for note in getattr(features, "notes", ()) if "responses" in note]
        raise InputError(
            "B is not given, and A carries no responses: give B, or name A's response columns "
            "with bp.read(A, target=...) (--target)" + "".join(f"; {note}" for note in notes)
        )
    return from_targets(features, getattr(features, "name", "the store"), may_be_status)


def _warn_of_unknown_status(responses: Responses, used: Indices) -> None:
    if responses.unknown_status is None or not (is_unknown := responses.unknown_status[used]).any():
        return
    names = responses.matrix.column_names
    logger.warning(
        "%d of %d rows are lost for holding 0 in %s: in PLINK's tables, a column of 0, 1 and 2 holds "
        "unknowns, controls and cases. %s",
        is_unknown.any(axis=1).sum(),
        len(used),
        some([names[task] for task in np.flatnonzero(is_unknown.any(axis=0)).tolist()])
        if names
        else responses.name,
        _ZERO_AS_NUMBER,
    )


def _different_lengths(shape: tuple[int, int], responses: Responses) -> InputError:
    (n, q), (length, tasks) = shape, responses.matrix.shape
    message = f"A has {n:,} rows, but B has {length:,}"
    if length == q:
        message += f"; A has {q:,} columns, so it may need transposing (transpose=True, --transpose)"
    elif tasks == n:
        message += f"; B has {n:,} columns, so it may need transposing (transpose=True, --b-transpose)"
    elif abs(length - n) == 1 and responses.notes:
        message += "; if a header was mistaken, give header=True or False (--[b-]header, --[b-]no-header)"
    return InputError(message + (f". B was read as: {'; '.join(responses.notes)}" if responses.notes else ""))


def _kept_rows(
    responses: Responses, rows: Indices | None, usable: Array, drop_missing: bool | str
) -> tuple[Array | None, bool]:
    """Which of A's usable rows are fitted, or None for all its rows; and whether some tasks lack any."""
    used, tasks = np.arange(len(usable)) if rows is None else rows, responses.matrix.shape[1]
    gaps = np.zeros(responses.matrix.shape[0], np.int64)
    for places, columns, values in _nonfinite_entries(responses.matrix):
        is_used = np.isin(places, used[usable])
        is_wrong = is_used & ~(np.isnan(values) & bool(drop_missing))
        if is_wrong.any():
            first, count = is_wrong.argmax(), len(np.unique(places[is_wrong]))
            raise _bad_value(responses, places[first], columns[first], values[first], count)
        for task in np.flatnonzero(np.bincount(columns[is_used]) == usable.sum())[:1].tolist():
            names = responses.matrix.column_names
            label = repr(names[task]) if names else f"{task} (counting from 0)"
            raise InputError(f"no row has a response in column {label} of {responses.name}")
        gaps += np.bincount(places, minlength=len(gaps))
    kept = usable & (gaps[used] < (tasks if drop_missing == "per_task" else 1))
    if not kept.any():
        advice = 'to fit each task on its own rows, give drop_missing="per_task" (--drop-missing per-task)'
        raise InputError(f"no row has all its responses in {responses.name}; {advice}")
    if not kept.all():
        logger.info("left out %d of %d rows, which lack a value", len(kept) - kept.sum(), len(kept))
    return None if kept.all() else kept, bool(gaps[used[kept]].any())


def _nonfinite_entries(matrix: Matrix) -> Iterator[tuple[Array, Array, Array]]:
    """The rows, columns and values of the NaNs and infinities, for each block that has any."""
    if matrix.dtype.kind != "f":
        return
    if isinstance(matrix, ArrayMatrix) and matrix.n_blocks == 1 and np.isfinite(matrix.values).all():
        return
    for index in range(matrix.n_blocks):
        with matrix.block(index) as block:
            if block.first_nonfinite() is not None:
                entries = sp.coo_array(block.values)
                bad = ~np.isfinite(entries.data)
                yield entries.row[bad], matrix.edges[index] + entries.col[bad], entries.data[bad]


def _bad_value(responses: Responses, row: int, column: int, value: float, count: int) -> InputError:
    rows, columns = responses.rows.names, responses.matrix.column_names
    place = (
        f"row {row}{f' ({rows[row]!r})' if rows else ''}, "
        f"column {column}{f' ({columns[column]!r})' if columns else ''} (counting from 0)"
    )
    name = "B" if responses.name == "B" else f"B ({responses.name})"
    if not np.isnan(value):
        return InputError(f"{name} holds {value} at {place}")
    others = f", and in {count - 1:,} more row{'s' * (count > 2)}" * (count > 1)
    codes = "In PLINK's tables −9 is a gap. " * isinstance(rows, SampleIds)
    if responses.unknown_status is not None and (zeros := responses.unknown_status.any(axis=1).sum()):
        codes += f"So is 0 beside 1 and 2, which {zeros:,} rows hold. {_ZERO_AS_NUMBER}. "
    return InputError(
        f"{name} has a missing value (NaN) at {place}{others}. {codes}"
        "To leave out rows without a response, give drop_missing=True (--drop-missing)"
    )


class _Reordered(Matrix):
    """Rows of another matrix, which may stay on disk."""

    def __init__(self, inner: Matrix, rows: Indices) -> None:
        self.inner, self.rows = inner, rows
        self.shape, self.dtype = (len(rows), inner.shape[1]), inner.dtype
        self.nbytes, self.edges, self.column_names = inner.nbytes, inner.edges, inner.column_names
        self.is_sparse = inner.is_sparse

    def block(self, index: int) -> AbstractContextManager[Block]:
        return nullcontext(self.columns(np.arange(self.edges[index], self.edges[index + 1])))

    def columns(self, indices: Indices, parallel: Parallel = in_turn) -> Block:
        block = self.inner.columns(indices)
        if isinstance(block, DenseBlock):
            return DenseBlock(block.values.T[:, self.rows].T)
        return SparseBlock(block.values[self.rows].sorted_indices())

    def fingerprint(self) -> str:
        return xxhash.xxh3_128(self.inner.fingerprint().encode() + self.rows.tobytes()).hexdigest()
