"""Whether a conversion's blocks fit their format and the memory budget."""

from bpiree_dist.data.limits import too_small
from bpiree_dist.errors import InputError
from bpiree_dist.model.memory import format_bytes

BLOCKS_IN_BUDGET = 8  # three being filled or written, their temporaries, and the pieces
_LARGEST_BLOCK = 2_000_000_000  # what Blosc, and SciPy's 32-bit indices, can take
_STATISTICS_BYTES = 48  # for each column


def check_blocks(name: str, shape: tuple[int, int], budget: int, block_bytes: int, column_bytes: int) -> None:
    """The sizes are those of the largest block and of the largest column."""
    n, q = shape
    if column_bytes > _LARGEST_BLOCK:
        kind = "float32" if 4 * n <= _LARGEST_BLOCK else "int8"
        narrower = f', or give dtype="{kind}" (--dtype {kind}) if that holds its values'
        is_dense = column_bytes in (2 * n, 4 * n, 8 * n)
        raise InputError(
            f"one column of {name} takes {format_bytes(column_bytes)}, and a block of a store may hold 2GB: "
            f"use fewer than its {n:,} rows{narrower * is_dense}"
        )
    if block_bytes > _LARGEST_BLOCK:
        raise InputError(
            f"a block may hold 2GB, and those of {name} would hold {format_bytes(block_bytes)}: "
            f"lower block_columns (--block-columns) to {_LARGEST_BLOCK // column_bytes} or less"
        )
    blocks, statistics = BLOCKS_IN_BUDGET * block_bytes, _STATISTICS_BYTES * q
    if budget < max(blocks, statistics):
        held = f"blocks of {format_bytes(block_bytes)}" if blocks > statistics else f"{q:,} columns"
        raise too_small(budget, f"converting {name} with {held}", max(blocks, statistics))
