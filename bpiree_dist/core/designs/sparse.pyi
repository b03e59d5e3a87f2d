from typing import Any

from numpy.typing import NDArray

from bpiree_dist.core.designs.design import Design

class Sparse(Design):
    def __init__(
        self, data: NDArray[Any], indices: NDArray[Any], indptr: NDArray[Any], n_rows: int
    ) -> None: ...
