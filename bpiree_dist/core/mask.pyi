import numpy as np
from numpy.typing import NDArray

from bpiree_dist.core.blocks import Blocks

class Mask:
    def __init__(
        self,
        blocks: Blocks,
        starts: NDArray[np.int64],
        positions: NDArray[np.int64],
        lists_allowed: bool,
        n_features: int,
    ) -> None: ...
