"""Turn what the user gave as A and B into matrices whose rows correspond."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.arrays import Array
from bpiree_dist.matrix.base import Matrix
from bpiree_dist.matrix.in_memory import ArrayMatrix, SparseMatrix


@dataclass(frozen=True)
class Inputs:
    matrix: Matrix
    responses: Matrix
    """Row i belongs to row i of `matrix`."""
    is_vector: bool
    labels: Array | None = None
    """Where B held text: the distinct labels, sorted. `responses` then holds positions in this array."""
    kept_rows: Array | None = None
    """False for the rows that have no response. Their place in `responses` holds a valid filler."""


def load_matrix(A: Any, memory: int) -> Matrix:
    if isinstance(A, Matrix):
        return A
    return SparseMatrix(sp.csc_array(A)) if sp.issparse(A) else ArrayMatrix(np.asarray(A))


def load_inputs(A: Any, B: Any, *, memory: int, match: str, drop_missing: bool) -> Inputs:
    B = np.asarray(B)
    return Inputs(load_matrix(A, memory), ArrayMatrix(B.reshape(len(B), -1)), B.ndim == 1)
