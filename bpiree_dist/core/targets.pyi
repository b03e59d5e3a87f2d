import numpy as np
from numpy.typing import NDArray

from bpiree_dist.core.cap import Cap
from bpiree_dist.core.datafit import Datafit

class Target: ...

class NoiseTarget(Target):
    def __init__(self, datafit: Datafit, levels: NDArray[np.float64], is_convex: bool) -> None: ...

class SizeTarget(Target):
    def __init__(self, cap: Cap, sizes: NDArray[np.float64], is_convex: bool) -> None: ...
