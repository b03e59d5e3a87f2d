"""Values that go with A's rows or columns, such as weights, groups and factors, put in the order of A."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.inputs.matching import Axis, match_labels, unmatched
from bpiree_dist.data.inputs.request import Data, has_index
from bpiree_dist.data.inputs.responses import load_responses
from bpiree_dist.data.matrices.adapters import as_meant
from bpiree_dist.data.source import is_frame
from bpiree_dist.data.spelling import warn_of_spellings
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array
from bpiree_dist.model.matrix import Matrix


class Labelled(NamedTuple):
    """A table in its own order of rows."""

    name: str
    """What messages call it."""
    values: Any
    """An array or a sparse matrix; a vector where there is one column."""
    rows: Axis
    has_gap: Array
    """For each row."""
    column_names: Sequence[str] | None = None


def pair_with(
    axis: Axis, values: Any, name: str, memory: int, match: str = "auto", needed: Array | None = None
) -> Any:
    """One row of `values` for each item of `axis`, which is A's rows or its columns.

    A Series, a table, a dict or a file pairs by its labels, by the rules for B, and comes back as an array.
    Anything else is taken to be in A's order, and comes back as it is. Items outside the mask `needed` may
    be absent, masked or have gaps, and then get the values of a needed one.
    """
    table = as_labelled(values, name, axis, memory)
    paired = values if table is None else _in_order(axis, table, match, needed)
    is_vector = isinstance(paired, list | tuple) or (isinstance(paired, np.ndarray) and paired.ndim == 1)
    if is_vector and len(paired) and isinstance(paired[0], str):
        warn_of_spellings(name, map(str, paired))
    return paired


def _in_order(axis: Axis, table: Labelled, match: str, needed: Array | None) -> Any:
    positions = match_labels(axis, table.rows, match, table.name)
    if positions is None:
        if table.rows.length != axis.length:
            raise InputError(
                f"{table.name}: it has {table.rows.length:,} rows, but must have one for each {axis.item} "
                f"of A, which has {axis.length:,}"
            )
        positions = np.arange(axis.length)
    needed = np.ones(axis.length, bool) if needed is None else needed
    if (is_absent := needed & (positions < 0)).any():
        raise unmatched(axis, is_absent, table.name)
    is_gap = (positions < 0) | table.has_gap[positions]
    if (needed & is_gap).any():
        first = int((needed & is_gap).argmax())
        label = f" ({axis.names[first]!r})" if axis.names else ""
        raise InputError(
            f"{table.name} has a missing value for {axis.item} {first}{label} of A (counting from 0)"
        )
    return table.values[np.where(is_gap, positions[needed.argmax()], positions)]


def as_labelled(values: Any, name: str, axis: Axis, memory: int) -> Labelled | None:
    """None for what has no labels, mask or coding. `axis` helps to recognise a file's header and names."""
    if isinstance(values, Labelled):
        return values
    meant = as_meant(values, name)
    is_masked = np.ma.isMaskedArray(meant) and np.ma.is_masked(meant)
    if (is_masked or (meant is not values and isinstance(meant, np.ndarray))) and meant.ndim in (1, 2):
        has_gap = np.asarray(np.ma.getmaskarray(meant).any(axis=tuple(range(1, meant.ndim))))
        return Labelled(name, np.ma.getdata(meant), Axis("row", len(meant)), has_gap)
    if isinstance(values, Mapping) or has_index(values):
        return _from_frame(values, name)
    if not isinstance(values, str | os.PathLike | Data | Matrix) and not is_frame(values):
        return None
    table = load_responses(values, axis, memory)
    block = table.matrix.columns(np.arange(table.matrix.shape[1]))
    is_wide_and_sparse = sp.issparse(block.values) and block.shape[1] > 1
    held = sp.csr_array(block.values) if is_wide_and_sparse else block.dense()
    has_gap = np.isnan(abs(held).sum(axis=1))
    if table.labels is not None:
        held = table.labels[np.nan_to_num(held).astype(np.intp)]
    return Labelled(name, _narrowed(held), table.rows, has_gap, table.matrix.column_names)


def frame_axes(table: Any) -> tuple[Axis, Axis]:
    """The rows and columns of a pandas or xarray table or vector."""
    from bpiree_dist.data.readers.frames import as_pandas, index_names

    frame = as_pandas(table)
    frame = frame.to_frame() if frame.ndim == 1 else frame
    rows, columns = index_names(frame.index), index_names(frame.columns)
    return Axis("row", len(frame), rows, rows is None), Axis(
        "column", frame.shape[1], columns, columns is None
    )


def _from_frame(table: Any, name: str) -> Labelled:
    import pandas as pd

    from bpiree_dist.data.readers.frames import FrameCells, as_pandas, with_plink_index

    frame = (
        pd.Series(table).rename_axis("key")
        if isinstance(table, Mapping) and not is_frame(table)
        else as_pandas(table)
    )
    frame, ids = with_plink_index(frame.to_frame() if frame.ndim == 1 else frame)
    rows, columns = frame_axes(frame)
    index = (
        rows._replace(cells=FrameCells(frame, columns.names)) if ids is None else Axis("row", len(frame), ids)
    )
    return Labelled(
        name, _narrowed(frame.to_numpy()), index, frame.isna().any(axis=1).to_numpy(), columns.names
    )


def _narrowed(values: Any) -> Any:
    return values[:, 0] if values.shape[1] == 1 else values
