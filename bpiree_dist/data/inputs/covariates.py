"""Covariates: a table of numbers and categories, put in the order of A's rows and coded as numbers."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bpiree_dist.data.cells import ArrayCells
from bpiree_dist.data.inputs.levels import as_levels, look_like_codes
from bpiree_dist.data.inputs.matching import Axis, match_labels, rows_of, unmatched
from bpiree_dist.data.inputs.request import Data, as_data
from bpiree_dist.data.inputs.responses import open_table
from bpiree_dist.data.limits import check_held, opening_within
from bpiree_dist.data.source import SampleIds, is_frame, without_plink_marks
from bpiree_dist.data.spelling import in_one_unicode_form, respelt, warn_of_spellings
from bpiree_dist.data.wording import some
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array, Floats
from bpiree_dist.model.covariates import Covariate

logger = logging.getLogger("bpiree_dist")

_NAME = "covariates"


@dataclass(frozen=True)
class CovariateTable:
    rows: Axis
    """Those of A, which the columns follow."""
    names: Sequence[str] | None
    columns: Sequence[Array]
    """Each holds numbers with NaN for a gap, or text with ""."""
    is_absent: Array
    """The rows that the table does not have."""
    is_chosen: bool = False
    """The user picked these columns from a table."""

    def complete_rows(self, needed: Array | None, advice: str = "") -> Array:
        """Which rows have every covariate. It is an error if a `needed` one has not."""
        needed = np.zeros(self.rows.length, bool) if needed is None else needed
        if (absent := self.is_absent & needed).any():
            raise unmatched(self.rows, absent, _NAME, advice)
        complete = ~self.is_absent
        for index, column in enumerate(self.columns):
            is_gap = column == "" if _is_text(column) else np.isnan(column)
            if (bad := is_gap & needed).any():
                raise InputError(
                    f"{self.title(index)} has a missing value in {bad.sum():,} of the rows, "
                    f"first for {self._row(bad)}. {advice}".rstrip()
                )
            complete &= ~is_gap
        return complete

    def describe(self, counted: Array) -> list[Covariate]:
        """With the categories that occur in these rows."""
        covariates = []
        for index, column in enumerate(self.columns):
            levels = np.unique(column[counted]).tolist() if _is_text(column) else None
            if levels and len(levels) > max(counted.sum() // 2, 2):
                raise InputError(
                    f"{self.title(index)} is text with {len(levels):,} values in {counted.sum():,} rows "
                    f"({some(levels, 3)}), too many for categories. If they identify the rows, make them "
                    "the table's index or its first column"
                )
            if levels:
                warn_of_spellings(self.title(index), levels)
            elif look_like_codes(column[counted]):
                logger.warning(
                    "%s holds whole numbers such as %d, and gets one slope. If they are codes of "
                    "categories, name it in bp.read(covariates, categorical=[...]) (--categorical)",
                    self.title(index),
                    column[counted][0],
                )
            covariates.append(Covariate(None if self.names is None else self.names[index], levels))
        return covariates

    def matching(self, covariates: Sequence[Covariate]) -> CovariateTable:
        """The columns of a fit, by name where both sides have names."""
        wanted = [name for name, _ in covariates if name is not None]
        if not wanted or self.names is None:
            if len(self.columns) != len(covariates):
                raise InputError(f"the model has {len(covariates)} covariates, not {len(self.columns)}")
            return self
        spelt = respelt(wanted, self.names)
        if absent := [name for name in spelt if name not in self.names]:
            raise InputError(f"the covariates lack {some(absent, 20)}; they have {some(self.names, 20)}")
        return replace(self, names=wanted, columns=[self.columns[self.names.index(name)] for name in spelt])

    def design(self, covariates: Sequence[Covariate], counted: Array) -> Floats:
        """A column for each number and for each category. Rows that are not counted hold zeros."""
        width = sum(1 if levels is None else len(levels) for _, levels in covariates)
        check_held(f"the {width:,} columns that the covariates make", 32 * len(counted) * width)
        parts = []
        for index, (column, (_, levels)) in enumerate(zip(self.columns, covariates, strict=True)):
            if levels is None:
                column = self._as_numbers(index)
                bad, advice = np.isinf(column), ""
                parts.append(column[None])
            else:
                column = as_levels(column, levels, self.title(index))
                bad, advice = ~np.isin(column, levels), f", but the model knows only {some(levels, 20)}"
                parts.append(column == np.array(levels)[:, None])
            if (bad := bad & counted).any():
                value = column[bad][0].item()
                raise InputError(f"{self.title(index)} holds {value!r} for {self._row(bad)}{advice}")
        return np.where(counted, np.concatenate(parts), 0.0).T

    def _as_numbers(self, index: int) -> Floats:
        """The model decides, though a new table may have the column as categories."""
        try:
            return self.columns[index].astype(np.float64, copy=False)
        except ValueError:
            raise InputError(f"{self.title(index)} holds text, where the model had numbers") from None

    def title(self, index: int) -> str:
        return f"covariate {index}" if self.names is None else f"the covariate {self.names[index]!r}"

    def _row(self, flags: Array) -> str:
        row = int(flags.argmax())
        return f"row {row}{f' ({self.rows.names[row]!r})' if self.rows.names else ''} of A (counting from 0)"


def load_covariates(given: Any, rows: Axis, memory: int, match: str = "auto") -> CovariateTable:
    """From a table, a file, an array or a dict of columns. Rows pair with `rows` by the rules for B."""
    data = as_data(given)
    names, columns, theirs = _read(data, rows, memory)
    if repeated := [name for name, count in Counter(names or ()).items() if count > 1]:
        raise InputError(f"the covariates have several columns named {some(repeated)}")
    if not columns:
        raise InputError("the table of covariates has no column beside its identifiers")
    positions = match_labels(rows, theirs, match, _NAME)
    if positions is None:
        if theirs.length != rows.length:
            raise InputError(f"A has {rows.length:,} rows, but the covariates have {theirs.length:,}")
        positions = np.arange(rows.length)
    columns = [column[positions] for column in columns]
    return CovariateTable(rows, names, columns, positions < 0, is_chosen=bool(data._options.target))


def _read(data: Data, rows: Axis, memory: int) -> tuple[list[str] | None, list[Array], Axis]:
    from bpiree_dist.data.readers.options import CovariateOptions

    try:
        given = data._given
        if isinstance(given, Mapping) and not is_frame(given):
            given = _frame(given)
        if data._impute is not None or data._dtype is not None:
            raise InputError("impute and dtype apply to A only")
        with opening_within(memory):
            source = open_table(given, CovariateOptions(**vars(data._options)), rows, "the table")
            if source.targets is None:
                values, names = source.to_array(), source.column_names
            else:
                values, names = source.targets.values, source.targets.names
    except InputError as error:
        note = " (Give such options with bp.read; only --categorical and --covariate-name reach this file.)"
        note *= "(--" in str(error).replace("(--categorical", "")
        raise InputError(f"{_NAME}: {error}{note}") from error.__cause__
    columns = [np.array(column.tolist()) for column in values.T]
    columns = [in_one_unicode_form(one) if _is_text(one) else one.astype(np.float64) for one in columns]
    if isinstance(source.row_names, SampleIds):
        columns = list(map(without_plink_marks, columns))
    theirs = rows_of(source)
    if theirs.cells is None and theirs.names is None:
        theirs = theirs._replace(cells=ArrayCells(lambda: values, values.shape[1]))
    return None if names is None else list(names), columns, theirs


def _frame(columns: Mapping[Any, Any]) -> Any:
    import pandas as pd

    try:
        return pd.DataFrame(columns)
    except ValueError as error:
        raise InputError(f"a dict must hold columns of one length ({error})") from None


def _is_text(column: Array) -> bool:
    return column.dtype.kind == "U"
