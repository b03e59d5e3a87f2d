"""Pair A with B, row for row, and deal with rows that have no response."""

import logging
import re
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import xxhash

from bpiree_dist.data.inputs.features import load_matrix
from bpiree_dist.data.inputs.labelled import pair_with
from bpiree_dist.data.inputs.matching import Axis, columns_of, joint_rows, match_labels, rows_of, unmatched
from bpiree_dist.data.inputs.request import Data, as_data, is_plain
from bpiree_dist.data.inputs.responses import Responses, from_targets, load_responses
from bpiree_dist.data.limits import opening_within
from bpiree_dist.data.matrices.blocks import Block, DenseBlock, SparseBlock
from bpiree_dist.data.matrices.in_memory import ArrayMatrix
from bpiree_dist.data.source import SampleIds
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array, Indices
from bpiree_dist.model.matrix import Matrix

logger = logging.getLogger("bpiree_dist")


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
    """False for the rows that have no response. Their place in `responses` holds a valid filler."""

    def for_rows(self, name: str, values: Any) -> Any:
        """Values for A's rows, in their order: see `pair_with`. Rows without a response need none."""
        return pair_with(self.rows, values, name, self.memory, self.match, self.kept_rows)

    def for_columns(self, name: str, values: Any) -> Any:
        return pair_with(self.columns, values, name, self.memory)


def load_inputs(A: Any, B: Any, *, memory: int, match: str, drop_missing: bool) -> Inputs:
    """B is read and checked before A's values are, since those may take long."""
    if match not in ("auto", "names", "position"):
        raise InputError(f"match must be 'auto', 'names' or 'position', not {match!r}")
    if is_plain(A):
        features: Any = load_matrix(A, memory)
        outline = features
    else:
        features = as_data(A)
        with opening_within(memory):
            outline = features._source
    ours = rows_of(outline)
    try:
        responses = _own_responses(outline) if B is None else load_responses(B, ours, memory)
    except InputError as error:  # on the command line, the options for reading B have flags of their own
        if B is None:
            raise
        raise type(error)(re.sub(r"\(--(?!memory|drop-missing)", "(--b-", str(error))) from error.__cause__
    if B is not None and match != "position":
        _refuse_identifiers(ours, responses)
    n, rows = ours.length, None if B is None else match_labels(ours, responses.rows, match, "B")
    if rows is None:
        if responses.matrix.shape[0] != n:
            raise _different_lengths(outline.shape, responses)
        ours = joint_rows(ours, responses.rows)
    elif not drop_missing and rows.min() < 0:
        advice = "To leave those rows out, give drop_missing=True (--drop-missing). "
        raise unmatched(ours, rows < 0, "B", advice)
    kept = _kept_rows(responses, rows, drop_missing)
    if kept is not None:
        rows = np.arange(n) if rows is None else rows
        rows = np.where(kept, rows, rows[kept.argmax()])
    values = responses.matrix if rows is None else _Reordered(responses.matrix, rows)
    matrix = load_matrix(features, memory) if isinstance(features, Data) else features
    return Inputs(
        matrix, values, responses.is_vector, ours, columns_of(outline), match, memory, responses.labels, kept
    )


def _own_responses(features: Any) -> Responses:
    if getattr(features, "targets", None) is None:
        notes = [note for note in getattr(features, "notes", ()) if "responses" in note]
        raise InputError(
            "B is not given, and A carries no responses: give B, or name A's response columns "
            "with bp.read(A, target=...) (--target)" + "".join(f"; {note}" for note in notes)
        )
    return from_targets(features, getattr(features, "name", "the store"))


def _refuse_identifiers(rows: Axis, responses: Responses) -> None:
    """Whole-number identifiers look like data, until they are seen to be those of A."""
    matrix = responses.matrix
    if rows.names is None or responses.rows.names is not None or matrix.shape[1] < 2:
        return
    known = set(rows.names)
    for index, column in enumerate(matrix.columns(np.arange(2)).dense().T):
        if len(column) < 8 or not (np.isfinite(column).all() and (column % 1 == 0).all()):
            continue
        cells = {str(int(cell)) for cell in column.tolist()}
        if len(cells) == len(column) and len(cells & known) > 0.9 * min(len(cells), len(known)):
            raise InputError(
                f"column {index} of {responses.name} (counting from 0) holds the identifiers of A's rows: "
                f"give bp.read(B, id_column={index}) (--b-id-column {index}). If it is a response, give "
                "match='position' (--match position)"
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


def _kept_rows(responses: Responses, rows: Indices | None, drop_missing: bool) -> Array | None:
    """Which rows of A have all their responses, or None where all do."""
    matrix = responses.matrix
    if rows is None and matrix.dtype.kind != "f":
        return None
    is_small = rows is None and matrix.n_blocks == 1
    if is_small and isinstance(matrix, ArrayMatrix) and np.isfinite(matrix.values).all():
        return None
    used = np.arange(matrix.shape[0]) if rows is None else np.maximum(rows, 0)
    is_matched = np.ones(len(used), bool) if rows is None else rows >= 0
    kept = is_matched.copy()
    for index in range(matrix.n_blocks):
        with matrix.block(index) as block:
            if block.first_nonfinite() is None:
                continue
            places, columns, values = _nonfinite(block)
        is_used = np.isin(places, used[is_matched])
        is_wrong = is_used & ~(np.isnan(values) & drop_missing)
        if is_wrong.any():
            first, count = is_wrong.argmax(), len(np.unique(places[is_wrong]))
            raise _bad_value(
                responses, places[first], matrix.edges[index] + columns[first], values[first], count
            )
        kept &= ~np.isin(used, places)
    if not kept.any():
        raise InputError(f"no row has all its responses in {responses.name}")
    if kept.all():
        return None
    logger.info("left out %d of %d rows, which lack a response", len(kept) - kept.sum(), len(kept))
    return kept


def _nonfinite(block: Block) -> tuple[Array, Array, Array]:
    """The rows, columns and values of a block's NaNs and infinities."""
    if isinstance(block, DenseBlock):
        rows, columns = np.nonzero(~np.isfinite(block.values))
        return rows, columns, block.values[rows, columns]
    entries = block.values.tocoo()
    bad = ~np.isfinite(entries.data)
    return entries.row[bad], entries.col[bad], entries.data[bad]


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
    codes = "In PLINK's tables −9 is a gap, and so is 0 beside 1 and 2. " * isinstance(rows, SampleIds)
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

    def block(self, index: int) -> AbstractContextManager[Block]:
        return nullcontext(self.columns(np.arange(self.edges[index], self.edges[index + 1])))

    def columns(self, indices: Indices) -> Block:
        block = self.inner.columns(indices)
        if isinstance(block, DenseBlock):
            return DenseBlock(block.values.T[:, self.rows].T)
        return SparseBlock(block.values[self.rows].sorted_indices())

    def fingerprint(self) -> str:
        return xxhash.xxh3_128(self.inner.fingerprint().encode() + self.rows.tobytes()).hexdigest()
