"""Which rows each task has, where their responses have gaps."""

from dataclasses import dataclass

import numpy as np

from bpiree_dist.model.arrays import Array, Indices


@dataclass(frozen=True)
class Gaps:
    """Tasks with the same rows share a pattern. Pattern 0 has every row."""

    patterns: Array
    """(patterns, ⌈n/8⌉): a bit for each row."""
    of_task: Indices

    def rows(self, pattern: int, n: int) -> Array:
        """Whether the pattern has each row."""
        return np.unpackbits(self.patterns[pattern], count=n).view(bool)

    @classmethod
    def none(cls, n: int, n_tasks: int) -> Gaps:
        """Every task has every row."""
        return cls(np.packbits(np.ones((1, n), bool), axis=1), np.zeros(n_tasks, np.int64))

    def setting_apart(self, tasks: Indices) -> Gaps:
        """The same rows, with a pattern of its own for each of these tasks."""
        of_task = self.of_task.copy()
        of_task[tasks] = len(self.patterns) + np.arange(len(tasks))
        return Gaps(np.vstack([self.patterns, self.patterns[self.of_task[tasks]]]), of_task)
