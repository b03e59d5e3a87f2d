from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

class Loss:
    def bind(
        self,
        traits: Any,
        responses: NDArray[np.float64],
        weights: NDArray[np.float64],
        floors: NDArray[np.float64],
    ) -> Self: ...
    def entrywise(self, z: ArrayLike, b: ArrayLike, order: int) -> NDArray[np.float64]: ...
    def coupling_at(self, z: NDArray[np.float64]) -> NDArray[np.float64]: ...
    def at(
        self, z: NDArray[np.float64], order: int
    ) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]: ...

class Squared(Loss): ...
class Logistic(Loss): ...
class Poisson(Loss): ...
class Multinomial(Loss): ...

class Huber(Loss):
    def __init__(self, delta: float) -> None: ...

class Cauchy(Loss):
    def __init__(self, scale: float) -> None: ...

class Own(Loss):
    def __init__(
        self,
        function: Callable[
            [int, NDArray[np.float64], int],
            tuple[float, float, NDArray[np.float64] | None, NDArray[np.float64] | None],
        ],
    ) -> None: ...

def log_probabilities(z: NDArray[np.float64]) -> NDArray[np.float64]: ...
