"""The last look at A: the true penalty, the largest single-entry move that remains, and separable classes."""

from collections.abc import Sequence

import numpy as np

from bpiree_dist.methods.blockwise.columns import Columns, Reader
from bpiree_dist.methods.blockwise.design import Design
from bpiree_dist.methods.blockwise.penalty_term import PenaltyTerm
from bpiree_dist.methods.blockwise.survey import LEAST_NORM
from bpiree_dist.methods.blockwise.tables import Table
from bpiree_dist.model.arrays import Array, Floats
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
    """Whether entries that the penalty has let go of separate a task's classes, alone or together.

    Entries that never had a penalty may help, but what those do alone is known before the run.
    """
    together = np.zeros_like(classes)
    has_let_go = np.zeros(len(classes), bool)
    jobs = list(zip(design.parts, xs, strict=True))
    for image, tasks, alone in design.on_all_parts(_loose_part, (term, classes), jobs):
        if alone:
            return True
        together += image
        has_let_go |= tasks
    return any(_separates(problem, together[task], classes[task]) for task in np.flatnonzero(has_let_go))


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
) -> tuple[tuple[Floats, Array, bool], int]:
    """A·x over the entries that no penalty holds, and two facts about those that it has let go of.

    These are which tasks have any, and whether one of them alone separates its task's classes.
    """
    term, classes = shared
    columns, table = job
    image = np.zeros_like(classes)
    has_let_go = np.zeros(len(classes), bool)
    alone = False
    bytes_read = 0
    for piece in columns.pieces:
        x = table.rows(piece.rows)
        is_free = np.False_ if piece.factor is None else piece.factor == 0
        loose = x * ((term.penalty.weight(x, term.lam) == 0) | is_free)
        let_go = loose * ~is_free
        has_let_go |= let_go.any(axis=0)
        reader = Reader(workspace, Columns((piece,) if loose.any() else ()))
        for _, values in reader:
            image += piece.combine(values, loose)
            for place, task in np.argwhere(let_go):
                column = values.take(np.array([place])).dense()[:, 0]
                direction = column * np.sign(let_go[place, task])
                alone = alone or _separates(workspace.problem, direction, classes[task])
        bytes_read += reader.bytes_read
    return (image, has_let_go, alone), bytes_read


def _separates(problem: Problem, direction: Floats, classes: Floats) -> bool:
    return problem.loss_of.recedes(direction[None], classes[None], problem.weights(), problem.intercept)
