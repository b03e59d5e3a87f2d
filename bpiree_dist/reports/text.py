"""Values and small tables as plain text."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bpiree_dist.model.memory import format_bytes


def labelled_lines(values: dict[str, Any]) -> str:
    """A line for each that is not empty."""
    shown = {name: value for name, value in plain(values).items() if value not in (None, [], {})}
    return aligned([(name.replace("_", " "), spelt(value, name)) for name, value in shown.items()])


def aligned(rows: Sequence[Sequence[Any]]) -> str:
    cells = [[spelt(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in cells)
    return "\n".join(line.rstrip() for line in lines)


def spelt(value: Any, name: str = "") -> str:
    if name.endswith("bytes"):
        return format_bytes(value)
    if isinstance(value, list):
        separator = " × " if name.endswith("shape") else "; " if name == "notes" else ", "
        more = f" and {len(value) - 8:,} more" if len(value) > 8 and name != "notes" else ""
        return separator.join(map(spelt, value[: 8 if more else None])) + more
    if isinstance(value, bool):
        return "yes" if value else "no"
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    return text if text.isprintable() else repr(text)  # a name must not steer the terminal


def plain(value: Any) -> Any:
    """Python's own types, with null for the numbers that JSON lacks."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
