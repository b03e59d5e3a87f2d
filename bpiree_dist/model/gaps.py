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
