"""A table's columns as text, used or not, in which to look for the identifiers of another table's rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any

from bpiree_dist.model.arrays import Array

_SAMPLED_ROWS = 32
SEARCHED_ARRAY_COLUMNS = 8


class Cells(ABC):
    """Nothing is read until it is asked for, and no cell is parsed."""

    width: int
    names: Sequence[str] | None = None
    used: Collection[int] = ()
    """The columns whose values the fit takes."""
    row_title: str | None = None
    """That of the column or index which names the rows."""
    suspects: Sequence[int] = ()
    """Of A: the few columns that may identify its rows, though they were not taken to."""

    @abstractmethod
    def sample(self, columns: Sequence[int]) -> list[list[str]]:
        """For each of these columns, a few dozen of its cells, or none if it cannot hold identifiers."""

    @abstractmethod
    def read(self, columns: Sequence[int]) -> list[list[str]]:
        """These columns, whole."""


class ArrayCells(Cells):
    """The leading columns of an array, which `load` gives."""

    def __init__(self, load: Callable[[], Array], width: int, used: Collection[int] | None = None) -> None:
        self._load = load
        self.width = width
        self.used = range(width) if used is None else used

    @cached_property
    def _values(self) -> Array:
        return self._load()

    def sample(self, columns: Sequence[int]) -> list[list[str]]:
        rows = self._values[spread(len(self._values))]
        return [as_text(rows[:, column]) if column < rows.shape[1] else [] for column in columns]

    def read(self, columns: Sequence[int]) -> list[list[str]]:
        return [as_text(self._values[:, column]) for column in columns]


def spread(length: int) -> slice:
    """The rows of a sample, at even steps."""
    return slice(None, None, max(1, length // _SAMPLED_ROWS))


def as_text(values: Any) -> list[str]:
    """Cells of any type. A whole number is written as one, though a gap made its column floats."""
    return list(map(_spelt, values.tolist()))


def _spelt(cell: Any) -> str:
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
