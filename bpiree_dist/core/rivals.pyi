import numpy as np
from numpy.typing import NDArray

def promising(keys: NDArray[np.int64]) -> NDArray[np.int64]: ...

class Rivals: ...

class PricedRivals(Rivals):
    def __init__(
        self,
        vectors: NDArray[np.float64],
        hessian: NDArray[np.float64],
        values: NDArray[np.float64],
        starts: NDArray[np.int64],
        weights: NDArray[np.float64] | None,
        keys: NDArray[np.int64],
        ridge: float,
    ) -> None: ...
