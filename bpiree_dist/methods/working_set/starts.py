"""Other ways in to a nonconvex F than falling λ. Each gives a point from which to descend.

Blocks that enter one by one, at full size, crowd out others that would serve better together. A convex
or smoothed problem commits to none.
"""

from collections.abc import Iterator

import numpy as np

from bpiree_dist.methods.working_set import reweighting
from bpiree_dist.methods.working_set.quadratic.problem import Term
from bpiree_dist.methods.working_set.solver import Solver
from bpiree_dist.model.arrays import Floats

_MOST_SMOOTHED = 3e8  # multiplications in one step of reweighted least squares


def _thresholds(solver: Solver, term: Term) -> tuple[Floats, Floats]:
    """Each block's threshold, and the size at which it would enter."""
    curvature = solver.per_block(solver.columns.frame.norm) * solver.curvature
    thresholds = term.penalty.thresholds(term.lam, curvature, term.factor)
    return thresholds, np.where(curvature > 0, thresholds, 0.0) / np.maximum(curvature, 1e-300)


def lassos(
    solver: Solver, x: Floats, term: Term, tolerance: float, shares: tuple[float, ...]
) -> Iterator[Floats]:
    """The lasso's minima where its thresholds are these shares of the penalty's own."""
    thresholds, rows = _thresholds(solver, term)[0], np.count_nonzero(solver.datafit.weights)
    x = x.copy() if solver.datafit.loss.quadratic else np.zeros(x.shape)  # other losses may be flat there
    # Among similar columns a lasso's support settles late, and least squares can afford to wait for it.
    accuracy = tolerance * (2.0 if solver.datafit.loss.quadratic and solver.alone else 20.0)
    for share in shares:
        x = solver.descend(
            x, Term(reweighting.lasso(), share, thresholds), np.full(len(x), share * accuracy)
        ).x
        yield x.copy()
        if solver.alone and np.count_nonzero(x.any(axis=1)) > 0.8 * rows:
            return


def reweight(
    solver: Solver, x: Floats, term: Term, tolerance: float, smoothings: tuple[float, ...]
) -> Floats:
    """The paper's way: solve weighted lassos, with the weights taken at each size plus a shrinking ε."""
    entering = _thresholds(solver, term)[1] if smoothings else 0.0
    for share in smoothings:
        line = reweighting.tangent(term, solver.sizes(x) + share * entering)
        x = solver.descend(x, line, np.full(len(x), 5 * tolerance)).x
    return x


def reweighted_lasso(solver: Solver, loosest: Floats, term: Term, tolerance: float) -> Floats:
    """Reweight with no ε until the support settles: from zero, or if h′(0) is infinite, from a lasso."""
    is_steep = term.penalty.slope(np.zeros(1), term.lam)[0] > 1e9 * term.lam
    x, sizes = loosest.copy(), solver.sizes(loosest) * is_steep
    for _ in range(10):
        x = solver.descend(x, reweighting.tangent(term, sizes), np.full(len(x), 0.1 * tolerance)).x
        before, sizes = sizes, solver.sizes(x)
        if (np.abs(sizes - before) <= 0.1 * sizes).all():
            break
    return x


def can_smooth(solver: Solver) -> bool:
    n, size = len(solver.datafit.weights), solver.columns.size
    affordable = n * n * (size + n) < _MOST_SMOOTHED and 40 * n * size < solver.shape.room
    return solver.datafit.loss.quadratic and not solver.shape.positive and affordable


def smoothed(solver: Solver, x: Floats, term: Term) -> Floats:
    """Reweighted least squares, as ε shrinks from the largest size in x (Chartrand and Yin, 2008).

    No block is ever zero, so this finds supports of half the rows, where the lasso has long failed.
    """
    roots, members = np.sqrt(solver.datafit.weights), np.diff(solver.columns.frame.starts)
    lines, b = (
        solver.columns.dense(np.arange(solver.columns.size)) * roots,
        solver.datafit.responses[0] * roots,
    )
    entering, sizes = _thresholds(solver, term)[1], np.zeros(len(term.factor))
    eps, least = float(solver.sizes(x).max()), float(entering[entering > 0].min())
    for step in range(400):
        smooth = np.hypot(sizes, eps)
        spread = (
            smooth / np.maximum(term.factor * term.penalty.slope(smooth, term.lam), 1e-12 * term.lam)
        ).repeat(members)
        scaled = lines * spread[:, None]
        kernel = lines.T @ scaled
        kernel.flat[:: len(kernel) + 1] += 1.0 + 1e-14 * kernel.diagonal().max()
        before, x = x, (scaled @ np.linalg.solve(kernel, b.T)).T[None]
        sizes = solver.sizes(x)[0]
        if np.linalg.norm(x - before) < 0.02 * eps * np.sqrt(len(roots) / 8) or step % 50 == 49:
            if eps < least or eps < 1e-3 * sizes.max():
                break
            eps *= 0.7
    kept = sizes >= max(eps, np.sort(sizes)[-min(len(roots), len(sizes))])
    return np.ascontiguousarray(x * kept.repeat(members))


def shaken(solver: Solver, x: Floats, term: Term, tolerance: float, random: np.random.Generator) -> Floats:
    """Drop some blocks and refit with those barred, or pass through a lasso with random thresholds."""
    draws, kind, tolerances = random.random(len(term.factor)), random.integers(3), np.full(len(x), tolerance)
    if kind == 0:
        weights = _thresholds(solver, term)[0] * (0.3 + draws)
        x = solver.descend(
            x.copy(), Term(reweighting.lasso(), random.uniform(0.1, 0.6), weights), 5 * tolerances
        ).x
        return reweight(solver, x, term, tolerance, (0.3,))
    used = (solver.sizes(x) > 0) & (term.factor > 0)
    order = np.where(used, draws, np.inf).argsort(axis=1).argsort(axis=1)
    dropped = used & (
        order < 1 + random.random() ** 2 * np.minimum(0.6 * used.sum(axis=1, keepdims=True), 12)
    )
    members = np.diff(solver.columns.frame.starts)
    x = x * ~dropped.reshape(len(x), -1, len(members)).repeat(members, axis=2)
    barred = Term(
        term.penalty, term.lam * (1.0 if kind == 1 else 0.5), np.where(dropped, np.inf, term.factor)
    )
    return solver.descend(x, barred, tolerances).x
