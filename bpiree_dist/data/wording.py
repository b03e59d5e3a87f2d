"""How messages list things."""

from collections.abc import Sequence
from typing import Any


def some(items: Sequence[Any], most: int = 5) -> str:
    shown = ", ".join(repr(str(item)[:60]) for item in items[:most])
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


def place(row: int, column: int, rows: Sequence[object] | None, columns: Sequence[object] | None) -> str:
    row_part, column_part = (
        f"{index} ({str(names[index])!r})" if names is not None and index < len(names) else index
        for index, names in ((row, rows), (column, columns))
    )
    return f"row {row_part}, column {column_part}, counting from 0"


def missing_value(name: str, where: str) -> str:
    return (
        f"{name} has a missing value (NaN) at {where}. "
        'To fill each gap with the mean of its column, give impute="mean" (--impute mean)'
    )
