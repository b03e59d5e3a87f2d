from typing import Any

import numpy as np
from numpy.typing import NDArray

from bpiree_dist.core.datafit import Datafit
from bpiree_dist.core.products import Products
from bpiree_dist.core.triangle import Triangle

class ActiveSet:
    def __init__(
        self, datafit: Datafit, products: Products, room: int, stepped: list[int] | None
    ) -> None: ...
    def whole_gram(self) -> tuple[NDArray[np.int64], Triangle] | None: ...

def gram_bytes(size: Any) -> Any: ...
