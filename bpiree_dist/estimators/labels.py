"""Pair y and its companions with the rows of X by label, as far as scikit-learn's conventions allow."""

import inspect
import logging
import os
from typing import Any

import numpy as np

from bpiree_dist.data.inputs.identifiers import identified
from bpiree_dist.data.inputs.labelled import frame_axes
from bpiree_dist.data.inputs.matching import Axis, joint_rows, match_labels, unmatched
from bpiree_dist.data.inputs.request import Data, has_index
from bpiree_dist.data.matrices.adapters import as_meant
from bpiree_dist.data.readers.frames import FrameCells, with_plink_index
from bpiree_dist.errors import InputError
from bpiree_dist.model.matrix import Matrix

logger = logging.getLogger("bpiree_dist")


def in_order_of(rows: Axis | None, **companions: Any) -> list[Any]:
    """y first, and then the weights and groups. `rows` is None where X cannot have labels.

    What has a label for every row is put in their order. scikit-learn pairs by position, and its users shift
    and renumber their tables, so other labels get a warning and no error.
    """
    ordered = []
    for name, values in companions.items():
        values = as_meant(values, name)
        if name in ("y", "sample_weight") and np.ma.isMaskedArray(values) and np.ma.is_masked(values):
            raise InputError("y or sample_weight has masked entries; leave those rows out")
        if has_index(values):
            rows = rows or Axis("row", len(values))
            values, theirs = _with_row_labels(values, rows, name)
            if (positions := _positions(rows, theirs, name)) is not None:
                values = getattr(values, "iloc", values)[positions]
            elif name == "y":
                rows = joint_rows(rows, theirs)
        ordered.append(values)
    return ordered


def as_paired(matrix: Matrix, rows: Axis | None, companions: dict[str, Any]) -> dict[str, Any]:
    """Label the tables that are in order so that the solver leaves them so.

    A file has yet to be paired, so where there is one, the matrix gets the labels of X's rows.
    """
    if rows is not None and any(map(is_file, companions.values())):
        matrix.row_names = rows.names
    paired = dict(companions)
    for name, values in companions.items():
        if hasattr(values, "iloc"):
            has_labels = matrix.row_names is not None and len(values) == matrix.shape[0]
            paired[name] = values.set_axis(list(matrix.row_names or ()) if has_labels else range(len(values)))
    return paired


def is_file(values: Any) -> bool:
    return isinstance(values, str | os.PathLike | Data)


def is_called_by(package: str) -> bool:
    """Whether a function of this package is among the callers."""
    frame = inspect.currentframe()
    while frame is not None and not str(frame.f_globals.get("__name__")).startswith(f"{package}."):
        frame = frame.f_back
    return frame is not None


def _with_row_labels(table: Any, rows: Axis, name: str) -> tuple[Any, Axis]:
    """A table without PLINK's identifiers, and its rows. Those of X must not stand among its data."""
    theirs, columns = frame_axes(table)
    if not hasattr(table, "columns"):
        return table, theirs
    table, people = with_plink_index(table)
    if people is not None:
        is_vector = name != "covariates" and table.shape[1] == 1
        return table.iloc[:, 0] if is_vector else table, Axis("row", theirs.length, people)
    if theirs.names != rows.names:
        try:
            identified(theirs._replace(cells=FrameCells(table, columns.names)), rows, name)
        except InputError as error:
            finding = str(error).partition(": give")[0]
            raise InputError(
                f"{finding}: make it the index. If it does not, give {name} the index of X"
            ) from None
    return table, theirs


def _positions(rows: Axis, theirs: Axis, name: str) -> Any:
    """None means to pair by position.

    scikit-learn's model selection splits by position, and permutes y on purpose with its labels attached.
    Such a y is just what a user's own shuffled one is, so only the caller tells them apart.
    """
    try:
        positions = match_labels(rows, theirs, "auto", name)
        if positions is None:
            return None
        if positions.min() < 0:
            raise unmatched(rows, positions < 0, name)
    except InputError:
        positions = None
    if positions is None or is_called_by("sklearn.model_selection"):
        logger.warning("%s is paired with X by position, although their labels differ", name)
        return None
    logger.warning("%s is put in the order of X by label. To pair by position, give it without labels", name)
    return positions
