"""How a run fits into the memory budget."""

from dataclasses import dataclass

import numpy as np

from bpiree_dist.arrays import Indices
from bpiree_dist.errors import InputError
from bpiree_dist.matrix.base import Matrix
from bpiree_dist.runtime.base import Runtime
from bpiree_dist.runtime.memory import format_bytes

_RESIDUALS = 6  # n×t arrays that the coordinator, or a job, holds at once
_TABLES = 12  # arrays the size of a piece's rows of X that a job holds at once
_NUMBERS_A_COLUMN = 5
_PIECE_ENTRIES = 1 << 18  # a fixed cap, so that only a budget that binds changes the rounding
_UNPACKED_ENTRIES = 1 << 18


@dataclass(frozen=True)
class Budget:
    widest: int
    """The most columns that are stepped at once."""
    room: int
    """The bytes that the coordinator has for the blocks' states."""
    packed: bool
    """Whether the states hold only their nonzeros. For a small X that costs more than it saves."""

    @classmethod
    def plan(cls, matrix: Matrix, tasks: int, blocks: list[Indices], runtime: Runtime) -> "Budget":
        n, q = matrix.shape
        residuals = _RESIDUALS * 8 * n * tasks
        column = _TABLES * 8 * tasks
        if any(block[-1] - block[0] >= len(block) for block in blocks):  # scattered columns are gathered
            column += int(matrix.column_memory(np.arange(q)).max())
        slot_memory = runtime.slot_memory
        job, coordinator = residuals + matrix.block_memory, residuals + _NUMBERS_A_COLUMN * 8 * q
        needed = max((job + column) * runtime.memory / max(slot_memory, 1), 4 * coordinator)
        if needed > runtime.memory:
            raise InputError(
                f"memory={format_bytes(runtime.memory)} is too small for this method, which holds the whole "
                f"{n}×{tasks} residual beside one chunk of A: give it at least {format_bytes(1.25 * needed)}, "
                "or use the default method, which takes tasks in batches"
            )
        room = runtime.memory // 4 - coordinator
        widest = max(1, min(_PIECE_ENTRIES // tasks, (slot_memory - job) // column))
        return cls(widest, room, packed=q * tasks > min(_UNPACKED_ENTRIES, room // (8 * _TABLES)))
