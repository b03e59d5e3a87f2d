"""Check a source's values as they pass, fill their gaps, and give them the type in which they are kept."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data import wording
from bpiree_dist.data.matrices.blocks import Block
from bpiree_dist.data.matrices.dtypes import WORKING_DTYPES, check_shape, working_dtype
from bpiree_dist.data.matrices.genotype_block import is_genotype
from bpiree_dist.data.source import Piece, Source
from bpiree_dist.data.stores.gaps import Gaps, fill_gaps
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array


@dataclass(frozen=True)
class Cleaner:
    source: Source
    dtype: np.dtype
    impute: str | None
    packs: bool = False
    """Whether the values are kept as genotypes. They pass through `dtype` on their way."""

    @classmethod
    def create(cls, source: Source, dtype: Any, impute: str | None) -> Cleaner:
        check_shape(source.shape, source.name)
        if impute not in (None, "mean"):
            raise InputError(f'impute must be "mean" or None, not {impute!r}')
        if is_genotype(dtype):
            if source.sparse:
                raise InputError(f'dtype="genotype" needs a dense source, and {source.name} is sparse')
            is_whole = not source.is_packed and working_dtype(source.dtype, source.name).kind != "f"
            return cls(source, np.dtype("i1" if is_whole else "f4"), source.reopen_gaps() or impute, True)
        own = working_dtype(source.dtype, source.name)
        try:
            chosen = own if dtype is None else np.dtype(dtype)
        except TypeError, ValueError:
            chosen = np.dtype(object)
        if chosen not in WORKING_DTYPES:
            raise InputError(
                f"dtype must be float64, float32 or an integer type such as int8, or 'genotype', "
                f"not {dtype!r}"
            )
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
            raise InputError(wording.missing_value(self.source.name, place))

    def check_fits(self, piece: Piece) -> None:
        """Refuse values that the chosen type would change by more than a float's rounding."""
        values = _entries(piece)
        if self.packs:
            self.check_finite(piece)
            if (bad := (values != 0) & (values != 1) & (values != 2) & (values == values)).any():
                value, place = self._first(piece, bad)
                raise InputError(f"a genotype is 0, 1 or 2, but {self.source.name} has {value} at {place}")
            return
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
        names = self.source.row_names, self.source.column_names
        return value, wording.place(piece.row + row, piece.column + column, *names)


def _entries(piece: Piece) -> Array:
    return piece.values.data if sp.issparse(piece.values) else piece.values
