import numpy as np
from numpy.typing import NDArray

from bpiree_dist.core.losses import Loss

class Cox(Loss):
    def __init__(
        self, order: NDArray[np.int64], starts: NDArray[np.int64], deaths: NDArray[np.int64], efron: bool
    ) -> None: ...
    def log_hazards(self, z: NDArray[np.float64]) -> NDArray[np.float64]: ...
