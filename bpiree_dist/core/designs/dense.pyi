from typing import Any

import numpy as np
from numpy.typing import NDArray

from bpiree_dist.core.designs.design import Design

class Dense(Design):
    def __init__(self, values: NDArray[Any]) -> None: ...

def turn_columns(rows: NDArray[Any], columns: NDArray[np.int64], out: NDArray[Any]) -> None: ...
