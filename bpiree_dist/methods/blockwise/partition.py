"""The partition of A's columns into the method's blocks."""

import hashlib
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Indices
from bpiree_dist.model.checks import check_count
from bpiree_dist.model.matrix import Matrix

_ENTRIES_A_BLOCK = 1 << 22
_LEAST_PART_BYTES = 8 << 20
_MOST_PARTS = 16


class Partition:
    """Blocks that the user listed: not empty, and with no column in two of them."""

    def __init__(self, blocks: Iterable[Any]) -> None:
        self.blocks = [_column_numbers(number, block) for number, block in enumerate(blocks)]
        if not self.blocks:
            raise InputError("blocks is empty; give a count, or a list of column numbers for each block")
        self._columns = np.sort(np.concatenate(self.blocks))
        if len(twice := self._columns[1:][np.diff(self._columns) == 0]):
            holders = [number for number, block in enumerate(self.blocks) if twice[0] in block]
            where = (
                f"in blocks {holders[0]} and {holders[1]}" if holders[1:] else f"twice in block {holders[0]}"
            )
            raise InputError(f"blocks overlap: column {twice[0]} is {where}")

    def check_covers(self, q: int) -> None:
        if self._columns[-1] >= q:
            raise InputError(f"blocks name column {self._columns[-1]}, but A has the columns 0 to {q - 1}")
        if len(missing := np.setdiff1d(np.arange(q), self._columns, assume_unique=True)):
            raise InputError(
                f"blocks miss {len(missing)} of A's {q} columns; the first is column {missing[0]}"
            )

    def __len__(self) -> int:
        return len(self.blocks)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Partition) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        listing = np.concatenate([[len(block) for block in self.blocks], *self.blocks]).astype("<i8")
        return f"<{len(self)} listed blocks, digest {hashlib.sha256(listing.tobytes()).hexdigest()[:16]}>"


def check_blocks(blocks: Any) -> int | Partition | None:
    """The `blocks` option as a count, a partition, or None for the default."""
    if blocks is None or isinstance(blocks, Partition):
        return blocks
    if isinstance(blocks, Integral | str) or not np.iterable(blocks):
        return check_count("blocks", blocks)
    return Partition(blocks)


def split_columns(blocks: Any, shape: tuple[int, int]) -> list[Indices]:
    """Each block's columns, ascending. A count gives runs of neighbours, as even as can be."""
    n, q = shape
    blocks = check_blocks(blocks)
    if isinstance(blocks, Partition):
        blocks.check_covers(q)
        return blocks.blocks
    if blocks is None:
        blocks = min(q, max(10, min(100, n * q // _ENTRIES_A_BLOCK)))
    if blocks > q:
        raise InputError(f"blocks={blocks} is more than A's {q} columns")
    return np.array_split(np.arange(q), blocks)


def split_block(block: Indices, matrix: Matrix) -> list[Indices]:
    """A large block's parts, for several workers. They depend on A alone, so that the answer does."""
    count = min(matrix.nbytes * len(block) // (matrix.shape[1] * _LEAST_PART_BYTES), len(block), _MOST_PARTS)
    return np.array_split(block, 1 << max(int(count).bit_length() - 1, 0))


def _column_numbers(number: int, block: Any) -> Indices:
    columns = list(block) if np.iterable(block) else None
    if columns == []:
        raise InputError(f"blocks[{number}] is empty")
    if columns is None or not all(isinstance(j, Integral) and not isinstance(j, bool) for j in columns):
        raise InputError(f"blocks[{number}] must be a list of column numbers, not {block!r:.60}")
    if not 0 <= min(columns) <= max(columns) < 2**63:
        raise InputError(f"blocks[{number}] names a column that A does not have; columns count from 0")
    return np.sort(np.array(columns, dtype=np.int64))
