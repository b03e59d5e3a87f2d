"""What the coordinator keeps of each block, and how that is saved."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bpiree_dist.methods.base import Snapshot
from bpiree_dist.methods.blockwise.tables import Table


class BlockState(NamedTuple):
    x: Table
    move: Table
    """x − x_prev, where x_prev is the value before the block's last step."""
    eps: Table | None
    penalty: float
    """The block's share of F."""
    squared_norm: float
    squared_move: float
    nonzeros: int
    steps: int
    t: float
    """FISTA's t."""
    curvature: float
    """L over the block's squared norm, at its last step."""

    @property
    def nbytes(self) -> int:
        return self.x.nbytes + self.move.nbytes + (self.eps.nbytes if self.eps else 0)


class Step(NamedTuple):
    """One row of `result.steps`."""

    block: int
    beta: float
    """0 where the step was done again."""
    lipschitz: float
    squared_move: float
    objective: float
    """F after the step; the smoothed F under BPIREe-ℓp."""


def save_states(name: str, states: Sequence[BlockState]) -> Snapshot:
    snapshot = {f"{name}_numbers": np.array([state[3:] for state in states], dtype=np.float64)}
    for field in ("x", "move", "eps") if states[0].eps else ("x", "move"):
        positions, values = zip(*(getattr(state, field).entries() for state in states), strict=True)
        snapshot[f"{name}_{field}_ends"] = np.cumsum([len(part) for part in values])
        snapshot[f"{name}_{field}_positions"] = np.concatenate(positions)
        snapshot[f"{name}_{field}_values"] = np.concatenate(values)
    return snapshot


def load_states(name: str, snapshot: Snapshot, tasks: int, first_eps: Table | None) -> list[BlockState]:
    def tables(field: str, blank: Table) -> list[Table]:
        cuts = snapshot[f"{name}_{field}_ends"][:-1]
        positions, values = (
            np.split(snapshot[f"{name}_{field}_{part}"], cuts) for part in ("positions", "values")
        )
        return [Table(*pair, blank.width, blank.fill) for pair in zip(values, positions, strict=True)]

    numbers = snapshot[f"{name}_numbers"].tolist()
    xs, moves = tables("x", Table.filled(tasks)), tables("move", Table.filled(tasks))
    epsilons: Sequence[Table | None] = tables("eps", first_eps) if first_eps else [None] * len(numbers)
    return [
        BlockState(x, move, eps, penalty, norm, moved, int(nonzeros), int(steps), t, curvature)
        for x, move, eps, (penalty, norm, moved, nonzeros, steps, t, curvature) in zip(
            xs, moves, epsilons, numbers, strict=True
        )
    ]
