"""The paper's stopping test, taken over a period in which every block was stepped."""

import math
from collections.abc import Sequence

import numpy as np

from bpiree_dist.methods.base import Snapshot
from bpiree_dist.methods.blockwise.state import PartState
from bpiree_dist.methods.blockwise.tables import Table, load_tables, save_tables


class Period:
    """X as the present period began."""

    _xs: list[Table]

    def __init__(self, states: Sequence[PartState]) -> None:
        self.change = math.inf
        """‖X⁺ − X‖/‖X‖ over the last whole period."""
        self._begin(states)

    def observe(self, states: Sequence[PartState], intercept_change: float) -> None:
        """End the period if every block has been stepped in it."""
        counts = [state.steps - steps for state, steps in zip(states, self._steps, strict=True)]
        if not all(counts):
            return
        moved = sum(
            state.squared_move if count == 1 else state.x.squared_distance(x)
            for state, count, x in zip(states, counts, self._xs, strict=True)
        )
        # X = 0 has no size to compare with: it has settled only if it stays where it is.
        change = math.sqrt(moved / self._squared_norm) if self._squared_norm else math.inf if moved else 0.0
        self.change = max(change, intercept_change)
        self._begin(states)

    def snapshot(self) -> Snapshot:
        return {
            **save_tables("period_x", self._xs),
            "period_steps": np.array(self._steps),
            "period_numbers": np.array([self.change, self._squared_norm]),
        }

    def restore(self, snapshot: Snapshot) -> None:
        self._xs = load_tables("period_x", snapshot, Table.filled(self._xs[0].width))
        self._steps = snapshot["period_steps"].tolist()
        self.change, self._squared_norm = snapshot["period_numbers"].tolist()

    def _begin(self, states: Sequence[PartState]) -> None:
        self._xs, self._steps = [state.x for state in states], [state.steps for state in states]
        self._squared_norm = sum(state.squared_norm for state in states)
