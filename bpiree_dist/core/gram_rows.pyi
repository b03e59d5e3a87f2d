from typing import Any

import numpy as np
from numpy.typing import NDArray

from bpiree_dist.core.columns import Columns

class GramRows:
    def __init__(self, table: NDArray[np.float64]) -> None: ...

class SparseGramRows(GramRows):
    def __init__(self, by_rows: Any, capacity: int) -> None: ...
    def use(self, columns: Columns, weights: NDArray[np.float64], keeps_rows: bool, file: Any) -> None: ...
