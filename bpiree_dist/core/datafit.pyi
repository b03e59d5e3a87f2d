import numpy as np
from numpy.typing import NDArray

from bpiree_dist.core.augmentation import Augmentation
from bpiree_dist.core.blocks import Blocks
from bpiree_dist.core.columns import Columns
from bpiree_dist.core.losses import Loss

class Datafit:
    def __init__(
        self,
        columns: Columns,
        blocks: Blocks,
        loss: Loss,
        augmentation: Augmentation | None,
        offsets: NDArray[np.float64] | None,
    ) -> None: ...
