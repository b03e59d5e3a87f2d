"""The small files that flags name: weights, factors, groups, blocks, values of λ and starting points."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from bpiree_dist.data.inputs import load_inputs, load_matrix
from bpiree_dist.errors import InputError
from bpiree_dist.fitting.outcomes import CrossValidation, Path, load_result
from bpiree_dist.model.arrays import Array
from bpiree_dist.model.matrix import Matrix
from bpiree_dist.reports.archive import is_saved_result


def for_rows(flag: str, file: str, matrix: Matrix, match: str, memory: int, text: bool = False) -> Array:
    """One value for each row of A, paired with the rows as a response would be."""
    with _blaming(flag, file):
        inputs = load_inputs(matrix, file, memory=memory, match=match, drop_missing=False)
        if inputs.labels is not None and not text:
            raise InputError("it must hold numbers, not text")
        return _only_column(inputs.responses)


def for_columns(flag: str, file: str, matrix: Matrix, memory: int) -> Array:
    """One number for each column of A."""
    with _blaming(flag, file):
        table = load_matrix(file, memory)
        return _only_column(table)[_order_of_columns(table, matrix)]


def partition(file: str, matrix: Matrix, memory: int) -> list[list[int]]:
    numbers = for_columns("--blocks", file, matrix, memory)
    order = np.argsort(numbers, kind="stable")
    return [block.tolist() for block in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)]


def lams(text: str, memory: int) -> Array:
    try:
        return np.array([float(word) for word in text.split(",")])
    except ValueError:
        if not os.path.exists(text):
            raise InputError(f"--lams must be numbers with commas between, or a file, not {text!r}") from None
    with _blaming("--lams", text):
        return _only_column(load_matrix(text, memory))


def starting_point(file: str, matrix: Matrix, memory: int) -> Any:
    with _blaming("--x0", file):
        if not is_saved_result(file):
            table = load_matrix(file, memory)
            return table.columns(np.arange(table.shape[1])).values[_order_of_columns(table, matrix), :]
        saved = load_result(file)
        if isinstance(saved, Path):
            raise InputError("it holds a whole path, not one result")
        return saved.best if isinstance(saved, CrossValidation) else saved


def _only_column(table: Matrix) -> Array:
    if table.shape[1] != 1:
        raise InputError(f"it must hold one column of values, not {table.shape[1]}")
    block = table.columns(np.arange(1))
    if bad := block.first_nonfinite():
        raise InputError(f"it holds {bad[2]} at row {bad[0]} (counting from 0)")
    return np.array(block.dense()[:, 0])


def _order_of_columns(table: Matrix, matrix: Matrix) -> Array:
    """Which row of the table belongs to each column of A: by name, where both have names."""
    if table.shape[0] != matrix.shape[1]:
        raise InputError(f"it has {table.shape[0]} rows, but A has {matrix.shape[1]} columns")
    given, wanted = table.row_names, matrix.column_names
    if given is None or wanted is None or list(given) == list(wanted):
        return np.arange(table.shape[0])
    position = {name: row for row, name in enumerate(given)}
    for name in wanted:
        if name not in position or len(position) < len(given):
            raise InputError(f"its row names must be the column names of A, once each ({name!r} among them)")
    return np.array([position[name] for name in wanted])


@contextmanager
def _blaming(flag: str, file: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        advises_on_b = "--b-" in str(error) or "--drop-missing" in str(error)
        note = " (This file is read like B, but B's flags do not reach it: mend the file, or use .npy.)"
        raise InputError(f"{flag} {file}: {error}{note if advises_on_b else ''}") from None
