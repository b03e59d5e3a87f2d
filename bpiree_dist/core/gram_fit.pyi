import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from bpiree_dist.core.augmentation import Augmentation
from bpiree_dist.core.blocks import Blocks
from bpiree_dist.core.columns import Columns
from bpiree_dist.core.datafit import Datafit
from bpiree_dist.core.gram_rows import GramRows
from bpiree_dist.core.losses import Loss

class GramFit(Datafit):
    def __init__(
        self, columns: Columns, blocks: Blocks, loss: Loss, augmentation: Augmentation | None, gram: GramRows
    ) -> None: ...

class SparseGramFit(GramFit):
    def __init__(
        self,
        columns: Columns,
        blocks: Blocks,
        loss: Loss,
        augmentation: Augmentation | None,
        gram: GramRows,
        responses: sp.csc_array,
        shifts: NDArray[np.float64],
        losses: NDArray[np.float64],
    ) -> None: ...
