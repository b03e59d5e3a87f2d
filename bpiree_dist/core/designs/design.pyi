from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bpiree_dist.core.runner import Runner

_Floats = NDArray[np.float64]

class Design:
    n_rows: int
    n_columns: int
    rounds: bool
    def __init__(self, n_rows: int, n_columns: int) -> None: ...
    def py_correlate(
        self,
        columns: ArrayLike | None,
        centre: ArrayLike | None,
        vectors: NDArray[Any],
        digits: int = 6,
        runner: Runner | None = None,
        out: _Floats | None = None,
    ) -> _Floats: ...
    def py_combine(
        self,
        columns: ArrayLike | None,
        centre: ArrayLike | None,
        coefficients: _Floats,
        runner: Runner | None = None,
        out: _Floats | None = None,
    ) -> _Floats: ...
    def py_cross(
        self,
        left: ArrayLike | None,
        left_centre: ArrayLike | None,
        right: ArrayLike | None,
        right_centre: ArrayLike | None,
        weights: _Floats,
        exact: bool = True,
        runner: Runner | None = None,
        out: _Floats | None = None,
    ) -> _Floats: ...
    def py_gram(
        self,
        columns: ArrayLike | None,
        centre: ArrayLike | None,
        weights: _Floats,
        exact: bool = True,
        runner: Runner | None = None,
        out: _Floats | None = None,
    ) -> _Floats: ...
    def py_expand(
        self, columns: ArrayLike | None = None, centre: ArrayLike | None = None, out: _Floats | None = None
    ) -> _Floats: ...
    def py_power_sums(
        self,
        columns: ArrayLike | None,
        centre: ArrayLike | None,
        vectors: _Floats,
        powers: int = 3,
        runner: Runner | None = None,
    ) -> _Floats: ...
    def py_survey(
        self,
        columns: ArrayLike | None,
        weights: _Floats,
        vector: _Floats,
        runner: Runner | None = None,
        out: _Floats | None = None,
    ) -> _Floats: ...
    def py_rounded_weights(self, weights: _Floats) -> _Floats: ...
