"""The last look at A: the true penalty, the largest single-entry move that remains, and separable classes."""

from collections.abc import Sequence

import numpy as np

from bpiree_dist.methods.blockwise.columns import Columns, Reader
from bpiree_dist.methods.blockwise.design import Design
from bpiree_dist.methods.blockwise.penalty_term import PenaltyTerm
from bpiree_dist.methods.blockwise.survey import LEAST_NORM
from bpiree_dist.methods.blockwise.tables import Table
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.problem import Problem
from bpiree_dist.penalties.base import is_shipped
from bpiree_dist.runtime.base import Workspace


def audit(
    design: Design, term: PenaltyTerm, xs: Sequence[Table], slopes: Floats, curvature: float, units: Floats
) -> tuple[float, float]:
    """The stated penalty of X, and the largest |Δ|·√L over `units`, each task's √(2·f(null model))."""
    bounds = [curvature * design.column_norms[held] for held in design.held]
    jobs = list(zip(design.parts, xs, bounds, strict=True))
    penalties, moves = zip(*design.on_all_parts(_audit_part, (term, slopes, units), jobs), strict=True)
    return sum(penalties), max(moves)


def is_unbounded(
    problem: Problem, design: Design, term: PenaltyTerm, xs: Sequence[Table], classes: Floats
) -> bool:
    """Whether entries that the penalty no longer restrains separate a task's classes, alone or together."""
    together = np.zeros_like(classes)
    for image, alone in design.on_all_parts(
        _loose_part, (term, classes), list(zip(design.parts, xs, strict=True))
    ):
        if alone:
            return True
        together += image
    return any(_separates(problem, *task) for task in zip(together, classes, strict=True))


def _audit_part(
    workspace: Workspace, shared: tuple[PenaltyTerm, Floats, Floats], job: tuple[Columns, Table, Floats]
) -> tuple[tuple[float, float], int]:
    (term, slopes, units), (columns, table, lipschitz) = shared, job
    reader = Reader(workspace, columns)
    total = largest = 0.0
    for piece, values in reader:
        x, bound = table.rows(piece.rows), lipschitz[piece.rows, None]
        total += term.total(x, None, piece.factor)
        alpha = 1.0 / np.where(bound > LEAST_NORM, bound, 1.0)
        target = x - alpha * piece.correlate(values, slopes)
        best = _best(term, x, target, alpha if piece.factor is None else alpha * piece.factor)
        moves = (best - x) * np.sqrt(bound)
        if term.joins_tasks:
            largest = max(largest, np.linalg.norm(moves, axis=1).max() / np.linalg.norm(units))
        else:
            largest = max(largest, (np.abs(moves) / units).max())
    return (total, float(largest)), reader.bytes_read


def _best(term: PenaltyTerm, x: Floats, target: Floats, alpha: Floats) -> Floats:
    """Each entry's exact minimiser under a shipped penalty, and its reweighted step under any other."""
    if not is_shipped(term.penalty):
        return term.prox(target, term.penalty.weight(x, term.lam) * alpha)
    return term.penalty.prox(np.maximum(target, 0.0) if term.positive else target, alpha, term.lam)


def _loose_part(
    workspace: Workspace, shared: tuple[PenaltyTerm, Floats], job: tuple[Columns, Table]
) -> tuple[tuple[Floats, bool], int]:
    """A·x over the entries whose weight is zero, and whether one of them separates its task's classes."""
    (term, classes), (columns, table) = shared, job
    image, alone, bytes_read = np.zeros_like(classes), False, 0
    for piece in columns.pieces:
        x = table.rows(piece.rows)
        is_loose = term.penalty.weight(x, term.lam) == 0
        loose = x * (is_loose if piece.factor is None else is_loose | (piece.factor == 0))
        reader = Reader(workspace, Columns((piece,) if loose.any() else ()))
        for _, values in reader:
            image += piece.combine(values, loose)
            for place, task in np.argwhere(loose):
                column = values.take(np.array([place])).dense()[:, 0]
                alone = alone or _separates(
                    workspace.problem, column * np.sign(loose[place, task]), classes[task]
                )
        bytes_read += reader.bytes_read
    return (image, alone), bytes_read


def _separates(problem: Problem, direction: Floats, classes: Floats) -> bool:
    return problem.loss_of.recedes(direction[None], classes[None], problem.weights(), problem.intercept)
