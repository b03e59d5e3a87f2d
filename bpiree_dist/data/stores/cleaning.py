"""Check a source's values as they pass, fill their gaps, and give them the type in which they are kept."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.matrices.blocks import Block
from bpiree_dist.data.matrices.dtypes import WORKING_DTYPES, check_shape, working_dtype
from bpiree_dist.data.source import Piece, Source
from bpiree_dist.data.stores.gaps import Gaps, fill_gaps
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array


@dataclass(frozen=True)
class Cleaner:
    source: Source
    dtype: np.dtype
    impute: str | None

    @classmethod
    def create(cls, source: Source, dtype: Any, impute: str | None) -> "Cleaner":
        check_shape(source.shape, source.name)
        own = working_dtype(source.dtype, source.name)
        if impute not in (None, "mean"):
            raise InputError(f'impute must be "mean" or None, not {impute!r}')
        try:
            chosen = own if dtype is None else np.dtype(dtype)
        except (TypeError, ValueError):
            chosen = np.dtype(object)
        if chosen not in WORKING_DTYPES:
            raise InputError(f"dtype must be float64, float32 or an integer type such as int8, not {dtype!r}")
        return cls(source, chosen, source.reopen_gaps() or impute)

    def check_finite(self, piece: Piece) -> None:
        """Refuse infinities, and gaps unless they are to be filled."""
        values = _entries(piece)
        if values.dtype.kind != "f":
            return
        with np.errstate(over="ignore", invalid="ignore"):
            if np.isfinite(values.sum()):
                return
        bad = np.isinf(values) if self.impute else ~np.isfinite(values)
        if bad.any():
            value, place = self._first(piece, bad)
            if np.isinf(value):
                raise InputError(f"{self.source.name} has an infinite value ({value}) at {place}")
            raise InputError(
                f"{self.source.name} has a missing value (NaN) at {place}. "
                'To fill each gap with the mean of its column, give impute="mean" (--impute mean)'
            )

    def check_fits(self, piece: Piece) -> None:
        """Refuse values that the chosen type would change by more than a float's rounding."""
        values = _entries(piece)
        if np.can_cast(values.dtype, self.dtype) or not values.size:
            return
        with np.errstate(over="ignore", invalid="ignore"):
            kept = values.astype(self.dtype)
        bad = np.isinf(kept) & np.isfinite(values) if self.dtype.kind == "f" else kept != values
        if not bad.any():
            return
        self.check_finite(piece)
        value, place = self._first(piece, bad)
        if np.isnan(value):
            raise InputError(
                f"the gap at {place} of {self.source.name} needs its column's mean, which {self.dtype} "
                "cannot hold: use float32"
            )
        raise InputError(
            f"{self.dtype} cannot hold the value {value} at {place} of {self.source.name}: "
            "choose a wider dtype"
        )

    def finish(self, block: Block, start: int) -> Gaps:
        """Check whole columns, from column `start` on, and fill their gaps in place."""
        self.check_finite(Piece(0, start, block.values))
        return fill_gaps(block, start) if self.impute and self.dtype.kind == "f" else Gaps.none()

    def _first(self, piece: Piece, bad: Array) -> tuple[Any, str]:
        first = int(bad.argmax())
        if sp.issparse(piece.values):
            entries = piece.values.tocoo()
            value, row, column = entries.data[first], int(entries.row[first]), int(entries.col[first])
        else:
            row, column = divmod(first, bad.shape[1])
            value = piece.values[row, column]
        row_part = _named(piece.row + row, self.source.row_names)
        column_part = _named(piece.column + column, self.source.column_names)
        return value, f"row {row_part}, column {column_part}, counting from 0"


def _entries(piece: Piece) -> Array:
    return piece.values.data if sp.issparse(piece.values) else piece.values


def _named(index: int, names: Any) -> str:
    return f"{index} ({str(names[index])!r})" if names is not None and index < len(names) else str(index)
