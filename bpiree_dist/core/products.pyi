import numpy as np
from numpy.typing import NDArray

from bpiree_dist.core.blocks import Blocks
from bpiree_dist.core.columns import Columns
from bpiree_dist.core.losses import Loss
from bpiree_dist.core.triangle import Triangle

class Products:
    def __init__(self, columns: Columns, blocks: Blocks, loss: Loss) -> None: ...

class LeastSquares(Products):
    def __init__(
        self,
        columns: Columns,
        blocks: Blocks,
        loss: Loss,
        whole: NDArray[np.float64] | None = None,
        kept: Triangle | None = None,
        kept_places: NDArray[np.int64] | None = None,
    ) -> None: ...

class Weighted(Products): ...
