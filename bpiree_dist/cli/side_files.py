"""The small files that flags name: weights, factors, bounds, groups, blocks, λ and starting points."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.inputs.labelled import Labelled, as_labelled, pair_with
from bpiree_dist.data.inputs.matching import Axis, columns_of, rows_of
from bpiree_dist.data.inputs.request import Data
from bpiree_dist.data.wording import some
from bpiree_dist.errors import InputError
from bpiree_dist.fitting.outcomes import CrossValidation, Path, Result, Stability, load_result
from bpiree_dist.model.arrays import Array
from bpiree_dist.model.matrix import Matrix
from bpiree_dist.reports.archive import is_saved_result


def for_rows(flag: str, file: str | Data, matrix: Matrix, memory: int, text: bool = False) -> Labelled:
    """One value for each row of A. The fit pairs them, since it knows which rows have a response."""
    return _column(flag, file, rows_of(matrix), memory, text)


def for_columns(flag: str, file: str, matrix: Matrix, memory: int) -> Array:
    """One number for each column of A."""
    return pair_with(columns_of(matrix), _column(flag, file, columns_of(matrix), memory), flag, memory)


def labels(file: Data, matrix: Matrix, memory: int) -> Array:
    """One group label for each column of A."""
    flag, columns = "--penalty-groups", columns_of(matrix)
    return pair_with(columns, _column(flag, file, columns, memory, text=True), flag, memory)


def group_weights(file: str, memory: int) -> Any:
    weights = _column("--group-weights", file, Axis("row", 0), memory)
    names = weights.rows.names
    return weights.values if names is None else dict(zip(names, weights.values, strict=True))


def table(flag: str, file: str | Data, axis: Axis, memory: int) -> Labelled:
    path = file._given if isinstance(file, Data) else file
    with _blaming(flag, path):
        found = as_labelled(file, f"{flag} {path}", axis, memory)
    assert found is not None
    return found


def partition(file: str, matrix: Matrix, memory: int) -> list[list[int]]:
    numbers = for_columns("--blocks", file, matrix, memory)
    order = np.argsort(numbers, kind="stable")
    return [block.tolist() for block in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)]


def numbers(flag: str, text: str, memory: int) -> Array:
    if _names_a_file(text):
        return _column(flag, text, Axis("row", 0), memory).values
    if (values := _listed(text)) is None:
        raise InputError(f"{flag} must be numbers with commas between, or a file, not {text!r}")
    return values


def _listed(text: str) -> Array | None:
    try:
        return np.array([float(word) for word in text.split(",")])
    except ValueError:
        return None


def _names_a_file(text: str) -> bool:
    """Numbers are meant as such, even where a file has them as its name."""
    return _listed(text) is None and os.path.exists(text)


def lam(text: str, memory: int) -> Any:
    """As `for_tasks`, or from a saved result such as a cross-validation's choice."""
    if _names_a_file(text) and is_saved_result(text):
        saved = _one_result("--lam", text)
        if saved.task_names is None or not np.ndim(saved.lam):
            return saved.lam
        return dict(zip(saved.task_names, np.asarray(saved.lam), strict=True))
    return for_tasks("--lam", text, memory)


def nonzeros(text: str, memory: int) -> Any:
    counts = for_tasks("--nonzeros", text, memory)
    return int(counts) if isinstance(counts, float) and counts.is_integer() else counts


def for_tasks(flag: str, text: str, memory: int) -> Any:
    """One number; or one for each task, from a list or a file of values."""
    if not _names_a_file(text):
        values = numbers(flag, text, memory)
        return values if len(values) > 1 else float(values[0])
    found = _column(flag, text, Axis("row", 0), memory)
    return (
        found.values if found.rows.names is None else dict(zip(found.rows.names, found.values, strict=True))
    )


def bounds(text: str, matrix: Callable[[], Matrix], memory: int) -> Array:
    """The lower and the upper: two numbers, or two for each column of A."""
    if not _names_a_file(text):
        return numbers("--bounds", text, memory)
    columns = columns_of(matrix())
    found = table("--bounds", text, columns, memory)
    if found.values.shape[1:] != (2,) or found.values.dtype.kind == "U":
        raise InputError(f"{found.name}: it must hold two columns of numbers, the lower and upper bounds")
    values = pair_with(columns, found, "--bounds", memory)
    return (values.toarray() if sp.issparse(values) else values).T


def starting_point(file: str, matrix: Matrix, memory: int) -> Any:
    with _blaming("--x0", file):
        if not is_saved_result(file):
            return as_labelled(file, f"--x0 {file}", columns_of(matrix), memory)
    return _one_result("--x0", file)


def _one_result(flag: str, file: str) -> Result:
    with _blaming(flag, file):
        saved = load_result(file)
        if isinstance(saved, Path):
            raise InputError("it holds a whole path, not one result")
        if isinstance(saved, Stability):
            raise InputError("it holds selection frequencies, not one result")
    return saved.best if isinstance(saved, CrossValidation) else saved


def _column(flag: str, file: str | Data, axis: Axis, memory: int, text: bool = False) -> Labelled:
    found = table(flag, file, axis, memory)
    if found.values.ndim != 1:
        titles = f" ({some(found.column_names)}); identifiers need the name ID" if found.column_names else ""
        raise InputError(
            f"{found.name}: it must hold one column of values, not {found.values.shape[1]}{titles}"
        )
    if found.values.dtype.kind == "U" and not text:
        raise InputError(f"{found.name}: it must hold numbers, not text")
    return found


@contextmanager
def _blaming(flag: str, file: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        note = " (This file is read like B, but no flag for reading reaches it: mend the file, or use .npy.)"
        note *= "(--" in str(error) and not (flag.endswith("groups") and "(--categorical" in str(error))
        raise InputError(f"{flag} {file}: {error}{note}") from None
