"""The route: which problems are solved on the way to the one asked for. It decides the minimum.

for each stage, as λ falls
    descend from the last stage's point
    where that λ is wanted and F is not convex
        search for a lower minimum
        take the jumps that only the true loss shows
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bpiree_dist.methods.working_set.curvatures import Standing
from bpiree_dist.methods.working_set.jumps import Jump, find_jumps
from bpiree_dist.methods.working_set.quadratic.problem import Term
from bpiree_dist.methods.working_set.search import search
from bpiree_dist.methods.working_set.separation import diverges
from bpiree_dist.methods.working_set.solver import Iterate, Solver
from bpiree_dist.model.arrays import Floats
from bpiree_dist.penalties.compiled import CompiledPenalty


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
            if stage.effort:
                point = search(solver, point, term, rough, stage.effort, route.largest_searched, route.seed)
            x = point.x
        if stage.wanted:
            point = solver.descend(x, term, route.tolerance)
            if route.takes_jumps and stage.lam:
                point = _jump(solver, point, term, route)
        yield stage, point
        x = point.x


def _jump(solver: Solver, point: Iterate, term: Term, route: Route) -> Iterate:
    columns, by_group = solver.columns, term._replace(factor=solver.columns.frame.factor)
    for problem in range(len(point.x)):
        own = np.array([problem])
        part, here, datafit = solver.take(own), point.take(own), solver.datafit.take(problem)
        for _ in range(20):
            x = here.x[0]
            z = columns.combine(x)
            if datafit.loss.can_diverge and diverges(part, x, z, term, route.intercept):
                break
            sums = columns.power_sums(datafit.curvature_floor(z))
            at = Standing(datafit, z, x, part.gradient(here.x)[0], sums)
            if not (jumps := find_jumps(columns, solver.shape, at, by_group, route.intercept)):
                break
            here = part.descend(_after(jumps, part, at, term)[None], term, route.tolerance[own])
        else:
            here = here._replace(at_rest=np.zeros(1, bool))
        point = point.put(own, here)
    return point


def _after(jumps: list[Jump], solver: Solver, at: Standing, term: Term) -> Floats:
    """x after the best jump, and after each of the others that then still lowers F."""
    columns, x, z, level = solver.columns, at.x, at.z, math.inf
    for jump in jumps:
        start, change = columns.frame.starts[jump.block % len(columns.frame.norm)], np.zeros(x.shape)
        own = slice(start, start + jump.values.shape[1])
        change[:, own] = jump.values - at.x[:, own]
        change[:, : columns.lead] += jump.shift[:, None]
        trial = x + change, z + columns.combine(change)
        with np.errstate(over="ignore", invalid="ignore"):
            value = at.datafit.value(trial[1]) + term.value(solver.sizes(trial[0][None]))[0]
        if value < level:
            (x, z), level = trial, value
    return x.copy()
