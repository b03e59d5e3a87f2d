"""What the coordinator keeps of each part of a block, and how that is saved."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bpiree_dist.methods.base import Snapshot
from bpiree_dist.methods.blockwise.tables import Table, load_tables, save_tables
from bpiree_dist.model.arrays import Floats


class PartState(NamedTuple):
    x: Table
    move: Table
    """x − x_prev, where x_prev is the value before the block's last step."""
    smoothing: Table | None
    """ε², under BPIREe-ℓp."""
    penalty: float
    """The part's share of F."""
    squared_norm: float
    squared_move: float
    nonzeros: int
    steps: int
    nbytes: int
    weights: Floats | None = None
    """The next step's, kept for a small X to save a power of every entry."""


def save_states(states: Sequence[PartState]) -> Snapshot:
    snapshot = {
        "part_numbers": np.array([state[3:8] for state in states], dtype=np.float64),
        **save_tables("x", [state.x for state in states]),
        **save_tables("move", [state.move for state in states]),
    }
    if smoothings := [state.smoothing for state in states if state.smoothing]:
        snapshot.update(save_tables("smoothing", smoothings))
    return snapshot


def load_states(snapshot: Snapshot, tasks: int, first_smoothing: Table | None) -> list[PartState]:
    xs, moves = (load_tables(name, snapshot, Table.filled(tasks)) for name in ("x", "move"))
    smoothings: Sequence[Table | None] = [None] * len(xs)
    if first_smoothing:
        smoothings = load_tables("smoothing", snapshot, first_smoothing)
    states = []
    for x, move, smoothing, numbers in zip(
        xs, moves, smoothings, snapshot["part_numbers"].tolist(), strict=True
    ):
        penalty, size, moved, nonzeros, steps = numbers
        nbytes = sum(table.nbytes for table in (x, move, smoothing) if table)
        states.append(PartState(x, move, smoothing, penalty, size, moved, int(nonzeros), int(steps), nbytes))
    return states
