"""Short names for array types, and indexing by runs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Indices = NDArray[np.int64]


def ragged(starts: Indices, runs: Indices) -> tuple[Indices, Indices]:
    """The positions starts[r]:starts[r + 1] of these runs, end to end, and where each run starts in them."""
    sizes = starts[runs + 1] - starts[runs]
    edges = np.zeros(len(runs) + 1, np.int64)
    sizes.cumsum(out=edges[1:])
    return np.arange(edges[-1]) + (starts[runs] - edges[:-1]).repeat(sizes), edges


def in_order_once(values: Indices) -> Indices:
    """Without their repeats."""
    return values[np.sort(np.unique(values, return_index=True)[1])]
