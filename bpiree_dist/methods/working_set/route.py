"""The route: which problems are solved on the way to the one asked for. It decides the minimum.

for each stage, as λ falls
    descend from the last stage's point
    where that λ is wanted and F is not convex
        swap blocks while that lowers F
        where the columns are coherent, also come in from the lasso, and keep the lower F
        take the jumps that only the true loss shows
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bpiree_dist.methods.working_set import reweighting
from bpiree_dist.methods.working_set.jumps import Standing, find_jumps
from bpiree_dist.methods.working_set.quadratic.problem import Term
from bpiree_dist.methods.working_set.search import keep_lower, swap
from bpiree_dist.methods.working_set.solver import Iterate, Solver
from bpiree_dist.model.arrays import Floats
from bpiree_dist.penalties.compiled import CompiledPenalty

PLAIN, SWAPS, STARTS, THOROUGH = range(4)
"""How hard a stage looks for a lower minimum."""


class Stage(NamedTuple):
    lam: float
    wanted: bool
    effort: int


class Route(NamedTuple):
    stages: list[Stage]
    tolerance: Floats
    """For each problem."""
    largest_searched: int
    """Beyond this many blocks the working set is unlikely to be the last, so a search would be wasted."""
    takes_jumps: bool
    intercept: bool
    seed: int


def follow(
    solver: Solver, x: Floats, penalty: CompiledPenalty, route: Route
) -> Iterator[tuple[Stage, Iterate]]:
    """The next stage overwrites the point. At λ = 0 only what has no penalty is fitted."""
    frame = solver.columns.frame
    factor, penalised = solver.per_block(frame.factor), (frame.factor * frame.norm > 0).nonzero()[0]
    typical = [
        part[penalised].mean(keepdims=True) if len(penalised) else np.ones(1)
        for part in (frame.norm, frame.factor)
    ]
    typical[0] *= solver.curvature
    for stage in route.stages:
        term = Term(penalty, stage.lam, factor if stage.lam else np.where(factor > 0, np.inf, 0.0))
        if stage.effort or not stage.wanted:
            rough = 0.01 * penalty.thresholds(stage.lam, *typical)[0] / math.sqrt(typical[0][0])
            point = solver.descend(x, term, route.tolerance + rough)
            x = _search(solver, point, term, rough, stage.effort, route).x if stage.effort else point.x
        if stage.wanted:
            point = solver.descend(x, term, route.tolerance)
            if route.takes_jumps and stage.lam:
                point = _jump(solver, point, term, route)
        yield stage, point
        x = point.x


def _search(
    solver: Solver, point: Iterate, term: Term, tolerance: float, effort: int, route: Route
) -> Iterate:
    counts = np.count_nonzero(solver.sizes(point.x) * term.factor, axis=1)
    if not len(live := ((counts > 0) & (counts <= route.largest_searched)).nonzero()[0]):
        return point
    solver, best = solver.take(live), point.take(live)
    coherent = len(live) > 1 or _coherence(solver, best.x) > 0.35
    if effort >= STARTS and coherent:
        other = swap(solver, _from_lasso(solver, best.x, term, tolerance), term, tolerance, coherent)
        best = keep_lower(swap(solver, best, term, tolerance, coherent), other, np.array(tolerance))
    else:
        best = swap(solver, best, term, tolerance, coherent)
    return point.put(live, best)


def _coherence(solver: Solver, x: Floats) -> float:
    """How like any other a few of the support's columns are, or the root of its share of the rows."""
    used = x[0].any(axis=0).nonzero()[0][solver.columns.lead :]
    some, frame = used[:: -(-len(used) // 8)], solver.columns.frame
    products = solver.products(some)
    norms = np.maximum(frame.norm / np.diff(frame.starts), 1e-300).repeat(np.diff(frame.starts))
    likeness = products**2 / norms / norms[some, None]
    likeness[np.arange(len(some)), some] = 0.0
    return math.sqrt(max(likeness.max(), len(used) / np.count_nonzero(solver.datafit.weights)))


def _from_lasso(solver: Solver, x: Floats, term: Term, tolerance: float) -> Iterate:
    """Blocks that enter one by one, at full size, crowd out others that would serve better together.

    The lasso commits to none. Reweighting, with a smoothing that shrinks, then prunes its support.
    """
    curvature, tolerances = (
        solver.per_block(solver.columns.frame.norm) * solver.curvature,
        np.full(len(x), tolerance),
    )
    thresholds = term.penalty.thresholds(term.lam, curvature, term.factor)
    crowded = 1.5 * np.count_nonzero(solver.sizes(x), axis=1) + 18
    x = x.copy() if solver.datafit.loss.quadratic else np.zeros(x.shape)  # other losses may be flat there
    for share in (0.7, 0.42, 0.25):
        x = solver.descend(x, Term(reweighting.lasso(), share, thresholds), 10 * tolerances).x
        if len(x) == 1 and np.count_nonzero(solver.sizes(x)) > crowded[0]:
            break
    for share in (0.3, 0.1):
        sizes = solver.sizes(x)
        line = reweighting.tangent(term, sizes + share * thresholds / np.maximum(curvature, 1e-300))
        x = solver.descend(x, line, 10 * tolerances).x
    return solver.descend(x, term, tolerances)


def _jump(solver: Solver, point: Iterate, term: Term, route: Route) -> Iterate:
    columns, by_group = solver.columns, term._replace(factor=solver.columns.frame.factor)
    for problem in range(len(point.x)):
        own = np.array([problem])
        part, here, datafit = solver.take(own), point.take(own), solver.datafit.take(problem)
        for _ in range(20):
            x = here.x[0].copy()
            z = columns.combine(x)
            at = Standing(
                datafit, z, x, part.gradient(here.x)[0], columns.power_sums(datafit.curvature_floor(z))
            )
            if not (jumps := find_jumps(columns, solver.shape, at, by_group, route.intercept)):
                break
            start = columns.frame.starts[jumps[0].block % len(by_group.factor)]
            x[:, start : start + jumps[0].values.shape[1]] = jumps[0].values
            x[:, : columns.lead] += jumps[0].shift[:, None]
            here = part.descend(x[None], term, route.tolerance[own])
        point = point.put(own, here)
    return point
