from typing import Any

import numpy as np
from numpy.typing import NDArray

from bpiree_dist.core.designs.dense import Dense

class Genotypes(Dense): ...

class PackedGenotypes(Genotypes):
    def __init__(
        self, lines: NDArray[np.uint8], n_rows: int, gaps: NDArray[np.int64], fills: NDArray[np.float64]
    ) -> None: ...

def pack_calls(copies: NDArray[Any]) -> NDArray[np.uint8]: ...
def count_codes(lines: NDArray[np.uint8], n_rows: int) -> NDArray[np.int64]: ...
