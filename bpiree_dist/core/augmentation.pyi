import numpy as np
from numpy.typing import NDArray

from bpiree_dist.core.blocks import Blocks

class Augmentation:
    def __init__(
        self, blocks: Blocks, n_features: int, ridge: float, row: NDArray[np.float64], total: float | None
    ) -> None: ...
