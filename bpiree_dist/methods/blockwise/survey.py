"""What workers measure before the first step: the columns' moments, and each block's norm."""

from collections.abc import Callable

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.methods.blockwise.columns import Columns, Reader
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.problem import Problem
from bpiree_dist.runtime.base import Workspace

_EXACT_ENTRIES = 1 << 20
LEAST_NORM = 1e-290  # squared; below it a step of 1/L may overflow


def measure_moments(workspace: Workspace, _: None, columns: Columns) -> tuple[tuple[Floats, Floats], int]:
    """Each column's weighted mean and spread, and the bytes read."""
    problem = workspace.problem
    reader = Reader(workspace, columns)
    mean, spread = np.empty((2, columns.width))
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
    return (mean, spread), reader.bytes_read


def measure_norm(workspace: Workspace, _: None, job: tuple[Columns, float]) -> tuple[float, int]:
    """‖√w·A_j‖₂², and the bytes read. The job holds the block and the sum of its columns' squared norms."""
    (columns, frobenius), problem = job, workspace.problem
    n = problem.matrix.shape[0]
    if frobenius == 0 or min(n, columns.width) == 1:
        return frobenius, 0
    reader = Reader(workspace, columns)
    if is_large(problem, *job):
        norm = estimate_norm(problem, lambda vector: _gram_product(reader, vector), frobenius)
    elif 32 * n * columns.width > workspace.slot_memory:  # as good as exact, so that the budget has no say
        norm = estimate_norm(problem, lambda vector: _gram_product(reader, vector), frobenius, 1e-12)
    else:
        whole = np.empty((columns.width, n))
        for piece, values in reader:
            whole[piece.rows] = piece.dense(values).T * np.sqrt(problem.weights())
        gram = whole @ whole.T if columns.width <= n else whole.T @ whole
        norm = float(np.linalg.eigvalsh(gram)[-1]) * (1 + 1e-13)
    return norm, reader.bytes_read


def is_large(problem: Problem, columns: Columns, frobenius: float) -> bool:
    """Whether a block's norm is estimated, by passes over it, and not computed."""
    n = problem.matrix.shape[0]
    return frobenius > 0 and min(n, columns.width) > 1 and n * columns.width > _EXACT_ENTRIES


def estimate_norm(
    problem: Problem, gram: Callable[[Floats], Floats], frobenius: float, tolerance: float = 1e-4
) -> float:
    """By Lanczos's method, from gram(v) = A_j·A_jᵀ·v. It comes from below, so a margin is added."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    root = np.sqrt(problem.weights() / frobenius)  # the tolerance is relative only for values near 1
    operator = LinearOperator((len(root), len(root)), lambda v: root * gram(root * v.ravel()), dtype=float)
    start = np.random.default_rng(0).standard_normal(len(root))
    [largest] = eigsh(operator, k=1, which="LA", v0=start, tol=tolerance, return_eigenvectors=False)
    return float(largest) * frobenius * (1 + 5 * tolerance)


def apply_gram(workspace: Workspace, vector: Floats, columns: Columns) -> tuple[Floats, int]:
    reader = Reader(workspace, columns)
    return _gram_product(reader, vector), reader.bytes_read


def _gram_product(reader: Reader, vector: Floats) -> Floats:
    products = (piece.combine(values, piece.correlate(values, vector[None]))[0] for piece, values in reader)
    return sum(products, np.zeros_like(vector))
