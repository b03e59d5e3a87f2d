import numpy as np
from numpy.typing import NDArray

class Gradients:
    def __init__(self, residuals: NDArray[np.float64], screens: bool) -> None: ...
