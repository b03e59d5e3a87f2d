import numpy as np
from numpy.typing import NDArray

from bpiree_dist.core.designs.design import Design
from bpiree_dist.core.runner import Runner

class Columns:
    size: int
    n_rows: int
    def __init__(
        self,
        design: Design,
        places: NDArray[np.int64],
        centre: NDArray[np.float64],
        unit: NDArray[np.float64],
        norm: NDArray[np.float64],
        runner: Runner,
    ) -> None: ...
    def predict(
        self, positions: NDArray[np.int64], coefficients: NDArray[np.float64]
    ) -> NDArray[np.float64]: ...
    def gram(
        self, weights: NDArray[np.float64], positions: NDArray[np.int64] | None = None
    ) -> NDArray[np.float64]: ...
