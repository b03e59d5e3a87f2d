"""`read`: a source together with the options for reading it."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bpiree_dist.data.limits import opening_within
from bpiree_dist.data.source import is_file_list, is_frame
from bpiree_dist.errors import InputError
from bpiree_dist.model.covariates import Covariate
from bpiree_dist.model.matrix import Matrix
from bpiree_dist.model.memory import resolve_memory

if TYPE_CHECKING:
    from bpiree_dist.data.readers.options import ReadOptions
    from bpiree_dist.data.source import Source


class Data:
    """What `read` returns. Its attributes describe the source as A."""

    def __init__(
        self, given: Any, options: "ReadOptions", impute: str | None, dtype: Any, memory: int | None
    ) -> None:
        self._given, self._options = given, options
        self._impute, self._dtype, self._memory = impute, dtype, memory
        self._matrix: Matrix | None = None

    def __repr__(self) -> str:
        what = (
            repr(os.fspath(self._given))
            if isinstance(self._given, str | os.PathLike)
            else type(self._given).__name__
        )
        options = "".join(f", {name}={getattr(self._options, name)!r}" for name in self._options.given())
        return f"read({what}{options})"

    @cached_property
    def _source(self) -> "Source":
        from bpiree_dist.data.readers.opening import open_as, report

        with opening_within(self._memory):
            return report(open_as(self._given, self._options, "A", as_response=False))

    def _for_conversion(self, more: "ReadOptions") -> "Source":
        if more.given() or self._impute is not None or self._dtype is not None:
            raise InputError(
                "give convert the source itself, with all its options, impute and dtype included"
            )
        return self._source

    @property
    def shape(self) -> tuple[int, int]:
        return self._source.shape

    @property
    def column_names(self) -> Sequence[str] | None:
        return self._source.column_names

    @property
    def row_names(self) -> Sequence[str] | None:
        return self._source.row_names

    @property
    def notes(self) -> Sequence[str]:
        """What was detected: the format, encoding, separator, header and so on."""
        return self._source.notes


def read(
    source: Any,
    *,
    impute: str | None = None,
    dtype: Any = None,
    memory: int | str | None = None,
    **read_options: Any,
) -> Data:
    """Say how a file, an array or a table is to be read. The result serves as A or as B.

    Nothing is read until it is used. As A, it is then kept, so that several fits read it once.

    Args:
        source: a path, a list of files with the same rows, or anything else that `solve` takes.
        impute: "mean" fills each missing value of A with the mean of the rest of its column; in
            `predict`, with the mean that the column had in the training rows.
        dtype: the type in which A is held, such as "float32", "int8" or "genotype".
        memory: the budget for reading, where it should differ from that of the fit.
        **read_options: format, key, transpose, target, ignore, header, row_names, id_column, delimiter,
            decimal, thousands, encoding, skip_lines, missing, categorical, n_columns and zero_based,
            which docs/formats.md describes.
    """
    from bpiree_dist.data.readers.options import parse_read_options

    if impute not in (None, "mean"):
        raise InputError(f'impute must be "mean" or None, not {impute!r}')
    if isinstance(source, Data):
        raise InputError(f"{source!r} already has its options; give them all to one call of read")
    budget = None if memory is None else resolve_memory(memory)
    return Data(source, parse_read_options(read_options), impute, dtype, budget)


def is_plain(given: Any) -> bool:
    """Whether this is an array or a Matrix, with nothing to decide about how it is read."""
    if isinstance(given, np.ndarray | Matrix):
        return True
    return (
        not isinstance(given, str | os.PathLike | Data)
        and not is_file_list(given)
        and not is_frame(given)
        and not hasattr(given, "columns")
        and not hasattr(given, "to_frame")
    )


def has_index(given: Any) -> bool:
    """Whether this is a table or a vector of pandas or xarray."""
    return is_frame(given) and not type(given).__module__.startswith(("dask", "pyarrow", "polars"))


def as_data(given: Any) -> Data:
    return given if isinstance(given, Data) else read(given)


def for_model(given: Any, columns: Sequence[Covariate]) -> Data:
    """New rows for `predict`. Of a table, only these columns are read, and as the model had them."""
    data = as_data(given)
    if data._options.model_columns or data._matrix is not None:
        return data
    options = replace(data._options, model_columns=tuple(columns))
    return Data(data._given, options, data._impute, data._dtype, data._memory)
