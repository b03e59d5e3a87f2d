"""What workers measure before the first step: the columns' moments, and each block's norm."""

import numpy as np

from bpiree_dist.arrays import Floats
from bpiree_dist.errors import InputError
from bpiree_dist.methods.blockwise.columns import ColumnBlock, Reader
from bpiree_dist.runtime.base import Workspace

_EXACT_ENTRIES = 1 << 20


def measure_moments(workspace: Workspace, _: None, block: ColumnBlock) -> tuple[Floats, Floats, int]:
    """Each column's weighted mean and spread, and the bytes read."""
    problem = workspace.problem
    reader = Reader(problem.matrix, block)
    mean, spread = np.empty((2, block.width))
    for piece, values in reader:
        with np.errstate(invalid="ignore", over="ignore"):
            mean[piece.rows], spread[piece.rows] = values.moments(problem.row_weights)
        if np.isfinite(spread[piece.rows]).all():
            continue
        if (bad := values.first_nonfinite()) is None:
            raise InputError("A holds values too large to square in float64; rescale it")
        row, place, value = bad
        if isinstance(piece.columns, slice):
            column = problem.matrix.edges[piece.chunk] + piece.columns.start + place
        else:
            column = piece.columns[place]
        raise InputError(f"A holds {value} at row {row}, column {column} (counting from 0)")
    return mean, spread, reader.bytes_read


def measure_norm(workspace: Workspace, _: None, job: tuple[ColumnBlock, float]) -> tuple[float, int]:
    """‖√w·A_j‖₂², and the bytes read. A large block's estimate is 0.05% above it.

    The job holds the block and the sum of its columns' squared norms.
    """
    block, frobenius = job
    problem = workspace.problem
    n = problem.matrix.shape[0]
    if frobenius == 0 or min(n, block.width) == 1:
        return frobenius, 0
    reader = Reader(problem.matrix, block)
    root = np.ones(n) if problem.row_weights is None else np.sqrt(problem.row_weights)
    small = n * block.width <= _EXACT_ENTRIES
    if small and 32 * n * block.width <= workspace.slot_memory:
        whole = np.empty((block.width, n))
        for piece, values in reader:
            whole[piece.rows] = piece.dense(values).T * root
        gram = whole @ whole.T if block.width <= n else whole.T @ whole
        return float(np.linalg.eigvalsh(gram)[-1]) * (1 + 1e-13), reader.bytes_read
    tolerance = 1e-12 if small else 1e-4  # so that a small block's steps do not depend on the budget
    return _lanczos(reader, root / np.sqrt(frobenius), tolerance) * frobenius, reader.bytes_read


def _lanczos(reader: Reader, root: Floats, tolerance: float) -> float:
    from scipy.sparse.linalg import LinearOperator, eigsh

    def apply(vector: Floats) -> Floats:
        weighted = (root * vector.ravel())[None]
        return root * sum(
            piece.combine(values, piece.correlate(values, weighted))[0] for piece, values in reader
        )

    operator = LinearOperator((len(root), len(root)), apply, dtype=np.float64)
    start = np.random.default_rng(0).standard_normal(len(root))
    largest = eigsh(operator, k=1, which="LA", v0=start, tol=tolerance, return_eigenvectors=False)[0]
    return float(largest) * (1 + 5 * tolerance)  # Lanczos comes from below, to within the tolerance
