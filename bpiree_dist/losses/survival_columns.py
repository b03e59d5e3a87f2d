"""Tell which of two columns holds the times, and which the events."""

import logging
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from bpiree_dist.model.arrays import Array

logger = logging.getLogger("bpiree_dist")

_TIME = re.compile(r"time|duration|day|week|month|year|follow|^(t|tte|fu|stop|exit|age.*)$", re.I)
_EVENT = re.compile(r"event|stat|dea[dt]|died|observed|fail|cens|relapse|^(e|d|delta)$", re.I)
_CENSORING = re.compile(r"censor|cnsr", re.I)


def is_event_first(columns: Sequence[Array], names: Sequence[str] | None) -> bool:
    """Names decide where both speak; then which column holds only 0 and 1, or is of flags; then one name.

    Columns without names are the time and then the event.
    """
    if names is None:
        return False
    by_name = [-1 if _TIME.search(name) else 1 if _EVENT.search(name) else 0 for name in names]
    evidence = (
        by_name if 0 not in by_name else [0, 0],
        [_holds_only_flags(column) for column in columns],
        [column.dtype.kind == "b" for column in columns],
        by_name,
    )
    return next((first > second for first, second in evidence if first != second), False)


def warn_of_censoring(event_name: str) -> None:
    """Some tables flag the rows that are censored, and others use the same word for the events."""
    if _CENSORING.search(event_name):
        logger.warning(
            "in the column %r, 1 is taken as an event and 0 as censored. If 1 marks censoring, reverse it",
            event_name,
        )


def time_first(B: Any) -> Any:
    """A DataFrame, or a structured array as a plain one, with the time first. Any other B as it is."""
    if isinstance(B, np.ndarray) and len(fields := B.dtype.names or ()) == 2:
        names = list(fields)
        columns = [B[name] for name in names]
    elif hasattr(B, "iloc") and hasattr(B, "to_numpy") and B.shape[1:] == (2,):
        names = list(map(str, B.columns))
        columns = [B.iloc[:, index].to_numpy() for index in range(2)]
    else:
        return B
    time, event = (1, 0) if is_event_first(columns, names) else (0, 1)
    if not isinstance(B, np.ndarray):
        return B.iloc[:, [time, event]]
    warn_of_censoring(names[event])
    stack = np.ma.column_stack if np.ma.isMaskedArray(B) else np.column_stack
    return stack([columns[time], columns[event]])


def _holds_only_flags(column: Array) -> bool:
    """Apart from gaps."""
    if column.dtype.kind in "biuf":
        return bool(np.ma.filled((column == 0) | (column == 1) | np.isnan(column), True).all())
    numbers = [cell for cell in column.tolist() if isinstance(cell, int | float)]
    return bool(numbers) and _holds_only_flags(np.array(numbers, float))
