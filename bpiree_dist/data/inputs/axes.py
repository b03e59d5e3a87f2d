"""The rows or the columns of a table, with their labels."""

from collections.abc import Sequence
from typing import NamedTuple

from bpiree_dist.data.cells import Cells


class Axis(NamedTuple):
    """The rows or the columns of a table, as what other values pair with."""

    item: str
    """"row" or "column"."""
    length: int
    names: Sequence[str] | None = None
    is_default_index: bool = False
    """It has no names but pandas' 0, 1, 2..., which may or may not be meant as labels."""
    cells: Cells | None = None
    """Of rows: the table's columns, of which one may identify them better than `names` do."""


def first_row_number(names: Sequence[str]) -> int | None:
    """0 or 1, if the names only count the rows from there."""
    for start in (0, 1):
        if all(name == str(number) for number, name in enumerate(names, start)):
            return start
    return None
