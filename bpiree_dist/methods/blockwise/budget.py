"""How a run fits into the memory budget."""

from dataclasses import dataclass

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Indices
from bpiree_dist.model.matrix import Matrix
from bpiree_dist.model.memory import format_bytes
from bpiree_dist.runtime.base import Runtime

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
    wave: int
    """The most jobs that go out at once."""
    keeps_changes: bool
    """Whether each block's last change of the residual is kept, which saves reading it twice a step."""
    packed: bool
    """Whether the states hold only their nonzeros. For a small X that costs more than it saves."""

    @classmethod
    def plan(cls, matrix: Matrix, tasks: int, blocks: list[list[Indices]], runtime: Runtime) -> Budget:
        n, q = matrix.shape
        residual = 8 * n * tasks
        residuals = _RESIDUALS * residual
        column = _TABLES * 8 * tasks
        if any(part[-1] - part[0] >= len(part) for block in blocks for part in block):  # then it is gathered
            column += int(matrix.column_memory(np.arange(q)).max())
        slot_memory = runtime.slot_memory
        job, coordinator = residuals + matrix.block_memory, residuals + _NUMBERS_A_COLUMN * 8 * q
        needed = max((job + column) * runtime.memory / max(slot_memory, 1), 4 * coordinator)
        if needed > runtime.memory:
            raise InputError(
                f"memory={format_bytes(runtime.memory)} is too small for this method, which holds the "
                f"whole {n}×{tasks} residual beside one chunk of A: give it at least "
                f"{format_bytes(1.25 * needed)}, or use the default method, which takes tasks in batches"
            )
        spare = runtime.memory // 4 - coordinator
        wave = max(1, spare // 4 // residual)
        keeps_changes = len(blocks) * residual <= spare // 4
        most_parts = max(map(len, blocks))
        room = spare - (min(wave, most_parts) - 1 + keeps_changes * len(blocks)) * residual
        widest = max(1, min(_PIECE_ENTRIES // tasks, (slot_memory - job) // column))
        packed = q * tasks > min(_UNPACKED_ENTRIES, room // (8 * _TABLES))
        return cls(widest, room, wave, keeps_changes, packed)
