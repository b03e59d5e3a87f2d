"""The memory budget."""

import math
import re
from numbers import Real
from typing import cast

from bpiree_dist.errors import InputError
from bpiree_dist.model.matrix import Matrix

SAFE_SHARE = 0.5
"""Of the memory that is free: the rest is for the interpreter, the libraries and the allocator's slack."""

_SIZE = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:e\+?\d+)?)\s*(?:([kmgtp])(i?))?b?\s*", re.IGNORECASE)
_PREFIXES = "kMGTP"


def resolve_memory(memory: int | str | None) -> int:
    """The budget in bytes, from a size such as "500MB" or "2GiB", a number, or None for a safe one."""
    if memory is not None:
        return parse_bytes("memory", memory)
    from bpiree_dist.model.limits import own_memory

    return max(1, int(SAFE_SHARE * own_memory()))


def parse_bytes(name: str, size: object) -> int:
    count = math.nan
    if isinstance(size, str) and (match := _SIZE.fullmatch(size)):
        number, prefix, binary = match.groups()
        power = _PREFIXES.lower().index(prefix.lower()) + 1 if prefix else 0
        count = float(number) * (1024 if binary else 1000) ** power
    elif isinstance(size, Real) and not isinstance(size, bool):
        count = float(min(cast(float, size), 1e300))  # a huge int would overflow
    if not 1 <= count < math.inf:
        raise InputError(
            f'{name} must be a size such as "500MB" or "2GiB", or a number of bytes, not {size!r}'
        )
    return round(count)


def format_bytes(count: float, round_up: bool = False) -> str:
    """Three digits and a unit, which `resolve_memory` reads back. Round up a size that must suffice."""
    if round_up and count > 1000:
        step = 10 ** (len(str(int(count))) - 3)
        count = math.ceil(count / step) * step
    for prefix in ("", *_PREFIXES[:-1]):
        if count < 999.5:
            return f"{count:.3g}{prefix}B"
        count /= 1000
    return f"{count:.3g}{_PREFIXES[-1]}B"


def threads_within(memory: int, matrix: Matrix, threads: int) -> int:
    """How many of these threads the budget can give a block each. Jobs share half of a budget."""
    block = max(matrix.block_memory, 8 * matrix.shape[0])
    if memory < 2 * block:
        enough = format_bytes(2 * block, round_up=True)
        narrower = ", or convert A again with narrower blocks" if block > 8 * matrix.shape[0] else ""
        raise InputError(
            f"a memory budget of {format_bytes(memory)} is too small for one block of A "
            f'({format_bytes(block)}): give memory="{enough}" or more{narrower}'
        )
    return min(threads, memory // (2 * block))
