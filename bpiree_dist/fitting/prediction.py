"""AX + c for new rows, reading only the columns of A that X uses."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.inputs import load_matrix
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.matrix import Matrix
from bpiree_dist.model.memory import resolve_memory


def linear_predictor(
    A: Any, x: sp.csc_array, intercept: float | Floats, names: Sequence[str] | None, memory: int | str | None
) -> Floats:
    """An (n, t) array. `names` are those of the columns that x was fitted to."""
    budget = resolve_memory(memory)
    matrix = load_matrix(A, budget).for_run(budget // 8)
    _check_columns(matrix, x.shape[0], names)
    (n, _), t = matrix.shape, x.shape[1]
    support, position = np.unique(x.indices.astype(np.int64), return_inverse=True)
    rows = sp.csc_array((x.data, position, x.indptr), shape=(len(support), t)).tocsr()
    share = max(budget // 4, 1)
    cost = np.cumsum(matrix.column_memory(support))
    edges = [*np.unique(cost // share, return_index=True)[1], len(support)]
    tasks_at_once = max(1, share // (32 * n))
    out = np.zeros((t, n))
    for start, stop in pairwise(edges):
        block = matrix.columns(support[start:stop])
        if bad := block.first_nonfinite():
            column = support[start + bad[1]]
            raise InputError(f"A holds {bad[2]} at row {bad[0]}, column {column} (counting from 0)")
        coefficients = rows[start:stop].T.tocsr()  # kept sparse: each task uses few of these columns
        used = np.flatnonzero(np.diff(coefficients.indptr))
        for first in range(0, len(used), tasks_at_once):
            tasks = used[first : first + tasks_at_once]
            part = coefficients[tasks] @ block.values.T
            out[tasks] += part.toarray() if sp.issparse(part) else part
    out += np.reshape(intercept, (-1, 1))
    return out.T


def _check_columns(matrix: Matrix, width: int, names: Sequence[str] | None) -> None:
    if matrix.shape[1] != width:
        hint = "; it may need transposing" if matrix.shape[0] == width else ""
        raise InputError(f"A has {matrix.shape[1]} columns, but the model was fitted to {width}{hint}")
    if names is None or matrix.column_names is None:
        return
    for index, (fitted, given) in enumerate(zip(names, matrix.column_names, strict=True)):
        if str(fitted) != str(given):
            same = sorted(map(str, names)) == sorted(map(str, matrix.column_names))
            hint = (
                "A has the same columns in another order"
                if same
                else "if only the names differ, give check_names=False (--no-check-names)"
            )
            raise InputError(
                f"column {index} of A (counting from 0) is named {str(given)!r}, but the model was "
                f"fitted with {str(fitted)!r} there; {hint}"
            )
