"""From one minimum of a nonconvex F, look for a lower one. Whatever is tried, F never ends higher.

    swap blocks while that lowers F
    unless the columns are nearly orthogonal, come in from the lasso too, swap there, and keep the lower F
    where they are nearly collinear, or the support rivals the rows in number
        come in from looser lassos, and by reweighting one as the paper does
    where they are nearly collinear, come in by way of a higher λ
    where so large a support fits all but exactly, come in by reweighted least squares
    for a thorough search, shake the best point again and again

The effort follows cheap signs, and shrinks as the support grows.
"""

import math
import statistics
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from bpiree_dist.methods.working_set import starts
from bpiree_dist.methods.working_set.neighbourhood import Neighbourhood, TooLarge
from bpiree_dist.methods.working_set.quadratic.problem import Term
from bpiree_dist.methods.working_set.solver import Iterate, Solver
from bpiree_dist.model.arrays import Floats

PLAIN, SWAPS, STARTS, THOROUGH = range(4)
"""How hard a stage looks for a lower minimum."""

_COHERENT, _COLLINEAR = 0.4, 0.97  # the cosine between a column of the support and its nearest other
_CROWDED = 0.25  # the support's share of the rows
_NOISELESS = 0.01  # the share of F at zero that is left
_STARTS_BUDGET = 1e8  # multiplications for one round of swaps, up to which other starts are tried
_SWAPS_BUDGET = 2e9
_SHAKES = 96


def search(
    solver: Solver, point: Iterate, term: Term, tolerance: float, effort: int, largest: int, seed: int
) -> Iterate:
    """Problems with no penalised block in their support, or with too many, stay as they are."""
    counts = ((solver.sizes(point.x) > 0) & (term.factor > 0)).sum(axis=1)
    if not len(live := ((counts > 0) & (counts <= largest)).nonzero()[0]):
        return point
    run = _Search(solver.take(live), point.take(live), term, tolerance)
    with suppress(TooLarge):
        run.seek(effort, int(counts.max()), seed)
    return point.put(live, run.best)


@dataclass
class _Search:
    solver: Solver
    best: Iterate
    term: Term
    tolerance: float
    coherence: float = _COLLINEAR

    def seek(self, effort: int, count: int, seed: int) -> None:
        solver, term, tolerance = self.solver, self.term, self.tolerance
        rows, alone = int(np.count_nonzero(solver.datafit.weights)), solver.alone
        cost = count * count * (rows + 10 * count) * alone
        if cost > _SWAPS_BUDGET and effort < THOROUGH:
            return
        if alone:
            self.coherence = _coherence(solver, self.best.x)
        crowded = alone and count > _CROWDED * rows
        if effort < STARTS or cost > _STARTS_BUDGET or not (self.coherence > _COHERENT or crowded):
            self._enter(self.best.x.copy())
        else:
            self._try_starts(alone and cost < 0.1 * _STARTS_BUDGET, crowded)
        if effort == THOROUGH:
            random = np.random.default_rng(seed)
            for _ in range(_SHAKES):
                self._enter(starts.shaken(solver, self.best.x, term, tolerance, random))

    def _try_starts(self, is_cheap: bool, crowded: bool) -> None:
        solver, term, tolerance = self.solver, self.term, self.tolerance
        is_quadratic = solver.alone and solver.datafit.loss.quadratic
        collinear = is_quadratic and self.coherence > _COLLINEAR
        is_hard = collinear or (is_quadratic and is_cheap and crowded)
        shares = (0.35, 0.12, 0.04)[: 1 + is_hard + collinear] if is_cheap or collinear else (0.6,)
        smoothings = (0.3,) * solver.alone
        for index, x in enumerate(starts.lassos(solver, self.best.x, term, tolerance, shares)):
            self._enter(x.copy(), smoothings, with_best=not index)
        if is_hard:
            self._enter(starts.reweighted_lasso(solver, x, term, tolerance))
        if collinear:
            self._enter(self.best.x.copy(), by_way_of=3.0)
        if crowded and starts.can_smooth(solver):
            at_zero = solver.datafit.value(np.zeros(1))[0]
            if self.best.objective[0] < _NOISELESS * at_zero:
                self._enter(starts.smoothed(solver, self.best.x, term))

    def _enter(
        self, x: Floats, smoothings: tuple[float, ...] = (), with_best: bool = False, by_way_of: float = 1.0
    ) -> None:
        """Descend from x and swap, in neighbourhoods that move along, and keep the lower F."""
        tolerance, coherent = self.tolerance, self.coherence > _COHERENT
        tolerances = np.full(len(x), tolerance)
        point = None
        for _ in range(4 if self.coherence > _COLLINEAR else 1 + coherent):
            centre = self.best.x if smoothings and self.coherence <= _COLLINEAR else x
            near = Neighbourhood(self.solver, centre, self.term, coherent, np.abs(x) + np.abs(self.best.x))
            solver, term = near.solver, near.term
            x = starts.reweight(solver, near.narrow(x), term, tolerance, smoothings)
            if by_way_of != 1.0:
                higher = term._replace(lam=by_way_of * term.lam)
                x = solver.swap(x, higher, tolerances).x
            if with_best and self.coherence <= _COLLINEAR:  # swaps are spent on the better start alone
                best = Iterate(near.narrow(self.best.x).copy(), self.best.objective.copy(), self.best.at_rest)
                x = best.or_lower(solver.descend(x, term, tolerances), tolerances).x
            found = solver.swap(x, term, tolerances)
            if near.is_whole:
                point = found
                break
            if not found.is_below(point or self.best, tolerances)[0] and (
                point or self.coherence <= _COLLINEAR
            ):
                break
            point = self.solver.descend(near.widen(found.x), self.term, tolerances)
            x, smoothings, with_best, by_way_of = point.x.copy(), (), False, 1.0
        if point:
            self.best = self.best.or_lower(point, tolerances)


def _coherence(solver: Solver, x: Floats) -> float:
    """Judged from a few of the support's columns. Duplicates do not count, since either will serve."""
    frame, lead = solver.columns.frame, solver.columns.lead
    used = np.flatnonzero(x[0, :, lead:].any(axis=0)) + lead
    some, members = used[:: -(-len(used) // 6)], np.diff(frame.starts)
    norms = np.maximum(frame.norm / members, 1e-300).repeat(members)
    squares = solver.products(some) ** 2 / norms / norms[some, None]
    squares[np.arange(len(some)), some] = squares[np.abs(squares - 1) < 1e-9] = 0.0
    return math.sqrt(statistics.median(squares.max(axis=1).tolist()))
