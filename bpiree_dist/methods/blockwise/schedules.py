"""Which block is stepped next: four preferences, and the one rule that holds each to the period T."""

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Floats

SCHEDULES = ("cyclic", "shuffled", "random", "greedy")


def check_period(period: int | None, blocks: int) -> int:
    """T. The default, 2m − 1, is the least that never overrules a fresh shuffle each sweep."""
    if period is not None and period < blocks:
        raise InputError(
            f"period={period} is too short to step all {blocks} blocks; it must be at least {blocks}"
        )
    return 2 * blocks - 1 if period is None else period


class Schedule:
    """Every `period` consecutive choices hold every block (the paper's Assumption 2).

    Its state is `last` and `gains`. A sweep's random numbers come from the seed and the sweep's number.
    """

    def __init__(self, kind: str, blocks: int, period: int | None, seed: int) -> None:
        self.last = np.arange(-blocks, 0)
        """The step at which each block was last taken. The run starts as if a cyclic sweep had just ended."""
        self.gains = np.full(blocks, np.inf)
        """How much each block's last step achieved. The run fills this in."""
        self._blocks, self._period, self._seed = blocks, check_period(period, blocks), seed
        self._kind = kind
        self._drawn_for, self._drawn = -1, np.empty(0)

    def take(self, step: int) -> int:
        """The block for this step, counting from 0."""
        block = self.peek(step)
        self.last[block] = step
        return block

    def peek(self, step: int) -> int:
        """What `take` will give. It is known before the step in hand ends, for reading ahead."""
        if self._kind == "cyclic":
            return step % self._blocks
        # No two blocks were last taken at the same step, so at most one is ever due.
        oldest = int(self.last.argmin())
        if step - self.last[oldest] >= self._period:
            return oldest
        sweep, place = divmod(step, self._blocks)
        if self._kind == "shuffled":
            return int(np.where(self.last < step - place, self._draws(sweep), -1.0).argmax())
        if self._kind == "random":
            return int(self._draws(sweep)[place] * self._blocks)
        greediest = int(np.where(self.last < step - 1, self.gains, -1.0).argmax())
        return greediest if self.gains[greediest] > 0 else oldest

    def _draws(self, sweep: int) -> Floats:
        if self._drawn_for != sweep:
            self._drawn_for, self._drawn = (
                sweep,
                np.random.default_rng([self._seed, sweep]).random(self._blocks),
            )
        return self._drawn
