"""Supports as a scan needs them, to rank all of A as replacements for their columns."""

from typing import NamedTuple

import numpy as np

from bpiree_dist.core.lookalikes import Lookalikes
from bpiree_dist.core.rivals import PricedRivals, Rivals, promising
from bpiree_dist.model.arrays import Floats, Indices

_RIVALS = 10  # for each block, at least
_RIVALS_IN_ALL = 256
KEPT_RIVALS = 3  # times as many as a scan has just listed; other starts thrive on variety


def most_rivals(n_blocks: int) -> int:
    """That a scan lists for a support."""
    return max(_RIVALS * (n_blocks + 1), _RIVALS_IN_ALL)


class Priced(NamedTuple):
    """See the core's `PricedRivals`."""

    vectors: Floats
    hessian: Floats
    values: Floats
    starts: Indices
    weights: Floats | None
    n_penalised: int
    ridge: float

    def no_keys(self) -> Indices:
        heaps = self.n_penalised + 1
        return np.zeros((heaps, most_rivals(self.n_penalised) // heaps), np.int64)

    def promising(self, keys: Indices) -> Indices:
        return promising(keys[:-1])

    def compiled(self, keys: Indices) -> Rivals:
        support = self.vectors, self.hessian, self.values, self.starts
        return PricedRivals(*support, self.weights, keys, self.ridge)


class Bundled(NamedTuple):
    """See the core's `Lookalikes`."""

    vectors: Floats
    each: int

    def no_keys(self) -> Indices:
        return np.zeros((len(self.vectors), self.each), np.int64)

    def promising(self, keys: Indices) -> Indices:
        return promising(keys)

    def compiled(self, keys: Indices) -> Rivals:
        return Lookalikes(self.vectors, keys)


Support = Priced | Bundled
