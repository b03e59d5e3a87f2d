"""What a reader gives: a matrix of known shape that can be streamed in pieces."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from bpiree_dist.arrays import Array


@dataclass(frozen=True)
class ReadOptions:
    """How to read a source. `convert` and `read` take these as keywords, and the command line as flags."""

    key: str | None = None
    transpose: bool = False
    target: Sequence[str] | str | None = None


class Piece(NamedTuple):
    """A rectangle of the matrix, dense or SciPy sparse, with its top left corner. NaN marks a gap."""

    row: int
    column: int
    values: Any


@dataclass
class Targets:
    """Response columns that came in the same file as A: (n, t) numbers with NaN for gaps, or text labels."""

    values: Array
    names: Sequence[str] | None = None


class Source(ABC):
    """A matrix to be read, with the options already applied."""

    shape: tuple[int, int]
    dtype: np.dtype
    sparse: bool = False
    order: Literal["rows", "columns", "any"] = "any"
    """What the pieces are: bands of whole rows or of whole columns, ascending, or disjoint rectangles."""
    column_names: Sequence[str] | None = None
    row_names: Sequence[str] | None = None
    targets: Targets | None = None
    """Like `row_names`, complete at the latest once `pieces` has run to its end."""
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
