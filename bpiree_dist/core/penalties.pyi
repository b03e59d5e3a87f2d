from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

class Penalty:
    is_convex: bool
    is_exact: bool
    def at_zero(self, lam: float) -> float: ...
    def evaluate(self, sizes: ArrayLike, lam: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]: ...
    def prox(self, v: ArrayLike, step: ArrayLike, lam: float) -> NDArray[np.float64]: ...
    def lam_to_enter(self, pull: float, step: float) -> float: ...

class L1(Penalty): ...

class ElasticNet(Penalty):
    def __init__(self, l1_ratio: float) -> None: ...

class Lp(Penalty):
    def __init__(self, p: float, eps: float) -> None: ...

class Log(Penalty):
    def __init__(self, eps: float) -> None: ...

class MCP(Penalty):
    def __init__(self, gamma: float) -> None: ...

class SCAD(Penalty):
    def __init__(self, gamma: float) -> None: ...

class Tabulated(Penalty):
    def __init__(
        self,
        values: NDArray[np.float64],
        slopes: NDArray[np.float64],
        exact: Callable[[NDArray[np.float64]], tuple[NDArray[np.float64], NDArray[np.float64]]],
        level: float,
    ) -> None: ...

def table_nodes() -> NDArray[np.float64]: ...
