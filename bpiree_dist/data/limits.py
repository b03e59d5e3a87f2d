"""Refuse absurd input before it takes the memory. docs/stores.md states these limits."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from bpiree_dist.errors import InputError
from bpiree_dist.model.memory import format_bytes, resolve_memory

LONGEST_ROW = 100_000_000  # characters, where a line is a row of the matrix
LONGEST_LINE = 10_000_000  # characters, in other text
LONGEST_CELL = 1_000_000
MOST_CELLS = 5_000_000
MOST_IDLE_LINES = 2_000_000  # a spreadsheet may pad its table to 1,048,576 rows
LARGEST_JSON = 50_000_000
_ALWAYS_GRANTED = 64_000_000  # less than the libraries take

_budget: ContextVar[int | None] = ContextVar("budget", default=None)


@contextmanager
def opening_within(memory: int | None) -> Iterator[None]:
    """Hold the readers to this budget. Where none is set, they have the default one."""
    token = _budget.set(memory or _budget.get())
    try:
        yield
    finally:
        _budget.reset(token)


def check_held(what: str, size: int, enough: int | None = None) -> None:
    """Call before taking `size` bytes at once. `enough` is the budget to advise, if more is needed later."""
    if size > _ALWAYS_GRANTED and size > (budget := resolve_memory(_budget.get())):
        raise too_small(budget, what, enough or size)


def check_sides(name: str, n: int, q: int) -> None:
    """Every use of a matrix holds a number for each row and for each column, and converting holds eight."""
    check_held(f"the {n:,} rows and {q:,} columns of {name}", 8 * max(n, q), 64 * max(n, q))


def too_small(budget: int, what: str, needed: int) -> InputError:
    enough = format_bytes(needed, round_up=True)
    return InputError(
        f"a memory budget of {format_bytes(budget)} is too small for {what}: "
        f'give memory="{enough}" or more (--memory {enough})'
    )


def check_header(name: str, size: int, most: int) -> None:
    if size > most:
        raise InputError(
            f"{name} is damaged, or beyond the limits: its header takes more than {format_bytes(most)}"
        )


def beyond_limit(name: str, line: int, limit: int, counted: str) -> InputError:
    return InputError(f"line {line} of {name} is beyond the limit of {limit:,} {counted}")
