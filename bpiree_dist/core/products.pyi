import numpy as np
from numpy.typing import NDArray

from bpiree_dist.core.datafit import Datafit
from bpiree_dist.core.gram_rows import GramRows
from bpiree_dist.core.triangle import Triangle

class Products:
    def __init__(self, datafit: Datafit) -> None: ...

class LeastSquares(Products):
    def __init__(
        self,
        datafit: Datafit,
        whole: GramRows | None = None,
        kept: Triangle | None = None,
        kept_places: NDArray[np.int64] | None = None,
    ) -> None: ...

class Weighted(Products): ...
