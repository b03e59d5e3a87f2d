import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]

def soft_threshold(
    x: _Floats,
    last_move: _Floats,
    beta: float,
    alpha: float,
    gradient: _Floats,
    reach: float,
    weights: _Floats,
    positive: bool,
    x_new: _Floats,
    move: _Floats,
) -> tuple[float, float, float, int]: ...
def sharpen(
    size: _Floats, smoothing: _Floats, mu: float, least: float, sharper: _Floats, bases: _Floats
) -> None: ...
