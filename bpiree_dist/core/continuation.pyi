from typing import Any

import numpy as np
from numpy.typing import NDArray

from bpiree_dist.core.homing import Homing
from bpiree_dist.core.mask import Mask
from bpiree_dist.core.stage import StageSolver

POINT: np.dtype[np.void]
STAGE: np.dtype[np.void]

class Continuation:
    def __init__(
        self,
        stage: StageSolver,
        stages: NDArray[Any],
        *,
        largest_support: int,
        weakest: NDArray[np.int64],
        homing: Homing | None,
        mask: Mask | None,
    ) -> None: ...
    def run(
        self,
        sizes: NDArray[np.int64],
        positions: NDArray[np.int64],
        values: NDArray[np.float64],
        scales: NDArray[np.float64],
        least_losses: NDArray[np.float64],
        lam_shares: NDArray[np.float64],
    ) -> tuple[NDArray[Any], NDArray[np.int64], NDArray[np.float64], NDArray[np.float64]]: ...
