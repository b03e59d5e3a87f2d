import numpy as np
from numpy.typing import NDArray

class Blocks:
    def __init__(
        self,
        group_starts: NDArray[np.int64],
        norm: NDArray[np.float64],
        factor: NDArray[np.float64],
        n_tasks: int,
        joined: bool,
        bounds: NDArray[np.float64] | None,
    ) -> None: ...
