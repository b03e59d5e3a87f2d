import numpy as np
from numpy.typing import NDArray

from bpiree_dist.core.blocks import Blocks
from bpiree_dist.core.columns import Columns
from bpiree_dist.core.rivals import Rivals

class Bundles:
    count: int
    each: int
    def __init__(self, n_columns: int) -> None: ...
    def of_point(
        self,
        columns: Columns,
        blocks: Blocks,
        positions: NDArray[np.int64],
        values: NDArray[np.float64],
        weights: NDArray[np.float64],
        most: int,
    ) -> NDArray[np.float64] | None: ...

class Lookalikes(Rivals):
    def __init__(self, bundles: NDArray[np.float64], keys: NDArray[np.int64]) -> None: ...
