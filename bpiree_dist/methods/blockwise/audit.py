"""The last pass over A: the true penalty, and the largest single-entry move that remains."""

from dataclasses import dataclass

import numpy as np

from bpiree_dist.arrays import Floats
from bpiree_dist.methods.blockwise.columns import ColumnBlock, Reader
from bpiree_dist.methods.blockwise.penalty_term import LEAST_EPS, PenaltyTerm
from bpiree_dist.methods.blockwise.tables import Table
from bpiree_dist.model.penalties import penalty_code
from bpiree_dist.runtime.base import Workspace


@dataclass(frozen=True)
class Audit:
    penalty: PenaltyTerm
    slopes: Floats
    """∇f in z."""
    units: Floats
    """√(2·f(null model)) of each task."""


def audit_block(
    workspace: Workspace, audit: Audit, job: tuple[ColumnBlock, Table, Floats]
) -> tuple[float, float, int]:
    """A block's penalty, its largest |Δ|·√L in the tasks' units, and the bytes read.

    The job holds the block, its X, and each column's own L.
    """
    block, table, lipschitz = job
    term = audit.penalty
    reader = Reader(workspace.problem.matrix, block)
    total = largest = 0.0
    for piece, values in reader:
        x, bound = table.rows(piece.rows), lipschitz[piece.rows, None]
        total += term.total(x, None, piece.factor)
        alpha = 1.0 / np.where(bound > 0, bound, 1.0)
        target = x - alpha * piece.correlate(values, audit.slopes)
        moves = (
            _best(term, x, target, alpha if piece.factor is None else alpha * piece.factor) - x
        ) * np.sqrt(bound)
        if term.joins_tasks:
            largest = max(largest, np.linalg.norm(moves, axis=1).max() / np.linalg.norm(audit.units))
        else:
            largest = max(largest, (np.abs(moves) / audit.units).max())
    return total, float(largest), reader.bytes_read


def _best(term: PenaltyTerm, x: Floats, target: Floats, alpha: Floats) -> Floats:
    """Each entry's exact minimiser under a shipped penalty, and its reweighted step under any other."""
    if penalty_code(term.penalty) is not None:
        return term.penalty.prox(np.maximum(target, 0.0) if term.positive else target, alpha, term.lam)
    eps = None if term.smoothed is None else np.array(LEAST_EPS)
    return term.prox(target, term.weights(x, eps, alpha, 1.0))
