import numpy as np
from numpy.typing import NDArray

_Indices = NDArray[np.int64]

def read_ranges(
    paths: _Indices, file_sizes: _Indices, ranges: _Indices, out: int, failed: NDArray[np.bool_]
) -> None: ...
