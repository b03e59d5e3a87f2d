"""What a reader gives: a matrix of known shape that can be streamed in pieces."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.cells import Cells
from bpiree_dist.data.limits import check_held, check_sides
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array

MAX_SIDE = 10**9
MAX_ENTRIES = 10**14
PIECE_BYTES = 16 << 20


class Piece(NamedTuple):
    """A rectangle of the matrix, dense or SciPy sparse, with its top left corner. NaN marks a gap."""

    row: int
    column: int
    values: Any


@dataclass
class Targets:
    """Response columns that came in the same file as A.

    `values` is (n, t): numbers with NaN for a gap, or text labels with "" for a gap.
    """

    values: Array
    names: Sequence[str] | None = None


class SampleIds(list[str]):
    """Row names from PLINK: the individuals, joined to their families only where some of them repeat."""

    def __init__(self, individuals: Sequence[str], families: Sequence[str] | None = None) -> None:
        self.individuals = list(individuals)
        self.families = ["0"] * len(individuals) if families is None else list(families)
        super().__init__(individuals if len(set(individuals)) == len(individuals) else self.joined("_"))

    @property
    def has_families(self) -> bool:
        """Unrelated samples get the family 0, or their own name."""
        return any(
            family not in ("0", own) for family, own in zip(self.families, self.individuals, strict=True)
        )

    def joined(self, mark: str) -> list[str]:
        return list(map(mark.join, zip(self.families, self.individuals, strict=True)))


def without_plink_marks(values: Array) -> Array:
    """A copy with gaps for −9 and the category NONE, which PLINK writes for a gap in any column."""
    if values.dtype.kind not in "biuf":
        return np.where((values == "NONE") | (values == "-9"), "", values)
    return np.where(values == -9, np.nan, values)


def unknown_status(phenotypes: Array) -> Array:
    """Where 0 stands in a column that PLINK would read as controls (1), cases (2) and unknowns."""
    is_status = (np.isin(phenotypes, (0, 1, 2)) | np.isnan(phenotypes)).all(axis=0)
    has_both = (phenotypes == 1).any(axis=0) & (phenotypes == 2).any(axis=0)
    return is_status & has_both & (phenotypes == 0)


class Source(ABC):
    """A matrix to be read, with the options already applied."""

    name: str = "the array"
    """What messages call it."""
    shape: tuple[int, int]
    dtype: np.dtype
    is_vector: bool = False
    """It has one dimension, and is read as one column."""
    sparse: bool = False
    is_packed: bool = False
    """It holds genotypes at two bits a call, and a fit should keep them so."""
    stored_entries: int | None = None
    """Of a sparse matrix, where known: at least the number of its nonzeros."""
    order: Literal["rows", "columns", "any"] = "any"
    """What the pieces are: bands of whole rows or of whole columns, ascending, or disjoint rectangles."""
    column_names: Sequence[str] | None = None
    row_names: Sequence[str] | None = None
    has_default_index: bool = False
    has_default_columns: bool = False
    """In place of names, a DataFrame's rows or columns have pandas' 0, 1, 2..."""
    alleles: Array | None = None
    """As in a Matrix."""
    targets: Targets | None = None
    cells: Cells | None = None
    """Of a table, unless the user said which column identifies its rows."""
    notes: Sequence[str] = ()
    """What was detected (encoding, separator, header...), for the user to read."""
    identity: str | None = None
    """Changes when the data or the options do, so that a conversion resumes only its own work."""

    @abstractmethod
    def pieces(self, max_bytes: int) -> Iterator[Piece]:
        """Stream the matrix in pieces of about `max_bytes` or less. May be called again.

        Dense pieces tile the matrix. Sparse pieces add up to it, and with order "any" they may overlap.
        A piece is valid only until the next is asked for.
        """

    def favour_columns(self, max_bytes: int) -> None:  # noqa: B027 (a hint, which most sources ignore)
        """Change `order` to "columns" if bands of whole columns of this size are cheap to read."""

    def reopen_gaps(self) -> str | None:
        """If gaps were filled before this source was made, give them as NaN from now on, and say how."""
        return None

    def in_place(self) -> Any:
        """An array or a Matrix that gives these values where they lie, if there is one."""
        return None

    @property
    def nbytes(self) -> int:
        """About what the whole matrix takes in memory."""
        n, q = self.shape
        if self.stored_entries is None:
            return n * q * self.dtype.itemsize
        return self.stored_entries * (self.dtype.itemsize + 4) + 8 * q

    def note(self, text: str) -> None:
        self.notes = (*self.notes, text)

    def to_array(self) -> Array:
        """The whole matrix, dense, gaps and all."""
        check_held(f"{self.name}, which is read whole", self.shape[0] * self.shape[1] * self.dtype.itemsize)
        whole = np.zeros(self.shape, self.dtype)
        for row, column, values in self.pieces(PIECE_BYTES):
            place = whole[row : row + values.shape[0], column : column + values.shape[1]]
            place[:] = place + values.toarray() if sp.issparse(values) else values
        return whole

    def to_sparse(self) -> sp.csc_array:
        """The whole of a sparse source, gaps and all."""
        whole = sp.csc_array(self.shape, dtype=self.dtype)
        for row, column, values in self.pieces(8 * PIECE_BYTES):
            part = sp.coo_array(values)
            places = part.row.astype(np.int64) + row, part.col.astype(np.int64) + column
            whole = whole + sp.csc_array((part.data, places), shape=self.shape)
        return whole


def is_frame(value: Any) -> bool:
    """Whether this is a table or a column of a library that labels them, found without importing it."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(value).__mro__}
    if "pyarrow" in libraries or "polars" in libraries:
        return hasattr(value, "schema")
    if "xarray" in libraries:
        return hasattr(value, "indexes") and getattr(value, "ndim", 0) in (1, 2)
    return bool(libraries & {"pandas", "dask", "dask_expr"}) and hasattr(value, "index")


def is_file_list(value: Any) -> bool:
    return (
        isinstance(value, list | tuple)
        and bool(value)
        and all(isinstance(item, str | os.PathLike) for item in value)
    )


def matrix_shape(name: str, shape: Sequence[int], entries: int | None = None) -> tuple[int, int]:
    """A declared shape as rows and columns, checked before anything is allocated for it."""
    if len(shape) not in (1, 2):
        raise InputError(f"{name} has {len(shape)} dimensions, shape {tuple(shape)}; a matrix has two")
    n, q = int(shape[0]), int(shape[1]) if len(shape) == 2 else 1
    entries = n * q if entries is None else entries
    if min(n, q, entries) < 0 or max(n, q) > MAX_SIDE or entries > MAX_ENTRIES:
        raise InputError(
            f"{name} declares an impossible size, {n:,} × {q:,} with {entries:,} values; the limits are "
            f"{MAX_SIDE:,} rows, as many columns, and {MAX_ENTRIES:.0e} stored values"
        )
    check_sides(name, n, q)
    return n, q


def bands(count: int, item_bytes: int, max_bytes: int) -> Iterator[slice]:
    """Cut `count` rows or columns into runs of at most `max_bytes`, and at least one item."""
    step = max(1, max_bytes // max(1, item_bytes))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
