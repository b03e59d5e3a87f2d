"""Whether a sparse matrix in memory can be given the layout that a fit reads, within the budget."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.matrices.dtypes import working_dtype
from bpiree_dist.data.matrices.libraries import is_annotated, lies_in_file
from bpiree_dist.data.matrices.sparse_checks import check_sparse

_ROW_BYTES = 96  # to convert a full column, in each of the blocks that a conversion holds
_KEY_BYTES = 100  # of the lists through which SciPy converts a dictionary
_COLUMN_BYTES = 48  # of a conversion's statistics


def must_stream(values: Any, memory: int) -> bool:
    """Whether `as_matrix` would load this array, or copy more of it than half the budget."""
    if is_annotated(values):
        return must_stream(values.X, memory)
    if not sp.issparse(values) or values.ndim != 2:
        return lies_in_file(values)
    entries = values.nnz if values.format in ("lil", "dok") else values.data.size
    entry_bytes = _KEY_BYTES if values.format == "dok" else values.dtype.itemsize + 4
    if entries * entry_bytes <= max(memory // 2, least_to_convert(values.shape)):
        return False
    if values.format != "csc" or working_dtype(values.dtype, "A") != values.dtype:
        return True
    check_sparse(values, "A")
    return not sp.csc_array(values).has_canonical_format


def index_dtype(values: Any) -> np.dtype:
    """That of the copy which `as_matrix` would make. SciPy's older matrix classes narrow it."""
    values = values.X if is_annotated(values) else values
    indices = getattr(values, "row" if values.format == "coo" else "indices", np.empty(0, np.int32))
    is_narrowed = isinstance(values, sp.spmatrix) and values.format != "csc" and values.nnz < 2**31
    return np.dtype(np.int32) if is_narrowed else indices.dtype


def least_to_convert(shape: tuple[int, ...]) -> int:
    """A budget within which any sparse matrix of this shape can be written as a store."""
    return max(_ROW_BYTES * shape[0], _COLUMN_BYTES * shape[1])
