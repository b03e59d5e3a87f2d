"""How messages list things."""

from collections.abc import Sequence
from typing import Any


def some(items: Sequence[Any], most: int = 5) -> str:
    shown = ", ".join(repr(str(item)[:60]) for item in items[:most])
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")
