from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bpiree_dist.core.augmentation import Augmentation
from bpiree_dist.core.blocks import Blocks
from bpiree_dist.core.columns import Columns
from bpiree_dist.core.gradients import Gradients
from bpiree_dist.core.losses import Loss
from bpiree_dist.core.mask import Mask
from bpiree_dist.core.penalties import Penalty
from bpiree_dist.core.rivals import Rivals

PROBE: np.dtype[np.void]

class Run:
    def __init__(self, start: int, stop: int, weights: NDArray[np.float64], loss: Loss | None) -> None: ...

class Scan:
    def __init__(
        self,
        penalty: Penalty,
        probes: NDArray[Any],
        runs: list[Run],
        gradients: Gradients,
        z: NDArray[np.float64] | None,
        keys: NDArray[np.int64],
        *,
        tilts: NDArray[np.float64],
        rivals: dict[int, Callable[[], Rivals]],
        room: float,
        intercept: bool,
        by_prox: bool,
    ) -> None: ...
    def visit(
        self,
        views: Sequence[tuple[Columns, Blocks, Augmentation | None, Mask | None]],
        first_group: int,
        entries: tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.float64]],
        products: NDArray[np.float64] | None,
        at_once: int,
    ) -> None: ...

def allowed_gap(tol: float) -> float: ...
def optimality(
    moves: NDArray[np.float64], excess: NDArray[np.float64], tol: float
) -> NDArray[np.float64]: ...
def ranked(keys: NDArray[np.int64]) -> NDArray[np.int64]: ...
