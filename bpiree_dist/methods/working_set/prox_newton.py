"""Prox-Newton: replace the loss by a weighted quadratic, minimise that, and search the line on the true F.

    repeat
        take the exact gradient from the columns, and stop if no block would move
        make the blocks that are about to enter active, and grow or renew the Hessian on the active ones
        for each part of the active blocks (one, unless their Hessian exceeds the budget)
            minimise the quadratic on that part, and go as far towards its minimum as F falls
        extrapolate from the last steps, as Anderson does

The gradient is exact, so a Hessian that is stale, rounded or cut into parts costs steps but no digits.
For least squares one step is enough.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.methods.working_set import reweighting
from bpiree_dist.methods.working_set.active_set import ActiveSet
from bpiree_dist.methods.working_set.columns import Columns
from bpiree_dist.methods.working_set.hessian import Hessian, Shape
from bpiree_dist.methods.working_set.kept_gram import KeptGram
from bpiree_dist.methods.working_set.least_squares import LeastSquares
from bpiree_dist.methods.working_set.moves import Levels, measure
from bpiree_dist.methods.working_set.quadratic.newton import ROUNDING
from bpiree_dist.methods.working_set.quadratic.problem import Term, block_sizes
from bpiree_dist.methods.working_set.small_columns import copied_if_small
from bpiree_dist.methods.working_set.solver import Iterate, Solver
from bpiree_dist.model.arrays import Floats, Indices

_STEPS = 500
_SWAPS, _PROPOSALS, _TRIALS = 20, 8, 3  # the most rounds; in each, the moves ranked and those refitted
_MEMORY = 8  # steps, for Anderson's extrapolation
_STRIDE = 30.0  # a loss may fall for ever, so z at most doubles in a step, plus this many radii


class _Point(NamedTuple):
    x: Floats
    z: Floats
    loss: float
    sizes: Floats
    objective: float


class ProxNewton(Solver):
    """Solves one problem at a time."""

    def __init__(
        self,
        columns: Columns,
        datafit: Datafit,
        shape: Shape,
        pause: Callable[[], None],
        kept: KeptGram | None = None,
    ) -> None:
        """`pause` is called between steps, and raises if the run was given up."""
        columns = copied_if_small(columns, len(datafit.weights))
        self.columns, self.datafit, self.shape, self._pause = columns, datafit, shape, pause
        self._f, self._quadratic = datafit.take(0), datafit.loss.quadratic
        self._active = ActiveSet(columns, shape, self._f, kept)
        self._last: _Point | None = None
        self._gradient_at: tuple[Floats, Floats] | None = None
        self._stepped: list[Indices] = []

    @property
    def curvature(self) -> float:  # type: ignore[override]
        return self._active.curvature

    @property
    def whole_hessian(self) -> Hessian | None:
        """The last one, unless it was cut into parts."""
        return self._active.parts[0] if len(self._active.parts) == 1 else None

    def descend(self, x: Floats, term: Term, tolerance: Floats, ceiling: Floats | None = None) -> Iterate:
        """With a `ceiling` only the support moves, and it gives up once F cannot fall below that."""
        active, convex, term = self._active, term.penalty.convex, term._replace(factor=term.factor.ravel())
        point = self._at(x[0], term)
        if ceiling is not None:
            term = term._replace(factor=np.where((point.sizes > 0) | (term.factor == 0), term.factor, np.inf))
        active.begin(point.z, (point.sizes > 0) | (term.factor == 0))
        # Unless the quadratic is F itself, block by block, only a step can show whether blocks would jump.
        tells_all = convex or (self._quadratic and len(self.columns.frame.norm) == self.columns.size)
        settled, jumping, whole, at_rest, before = tells_all, True, ceiling is None, False, math.inf
        history: list[tuple[Floats, _Point]] = []
        for _ in range(_STEPS):
            self._pause()
            gradient = self._gradient(point, whole)
            move, scores = self._measure(point, gradient, term, tells_all)
            enough, newcomers = tolerance[0], active.newcomers(scores, point.sizes)
            if move <= enough and settled and (tells_all or not jumping or not len(newcomers)):
                if at_rest := whole or ceiling is not None:
                    break
                whole = True
                continue
            if active.update(
                point.z, (point.sizes > 0) | (term.factor == 0), scores, newcomers, move / before
            ):
                history.clear()
            start, before = point, max(move, 1e-300)
            accuracy = max(0.5 * enough, active.leeway(len(newcomers)) * move)
            for part in active.parts:
                slopes = gradient.ravel()[part.index] if point is start else self._slopes(point, part)
                point, jumping = self._step(part, point, slopes, term, accuracy, jumping)
            same_support = ((start.sizes > 0) == (point.sizes > 0)).all()
            settled = same_support or tells_all
            if point is start and not active.is_stale and (move <= enough or not active.damp()):
                at_rest = move <= enough
                if whole or ceiling is not None or not at_rest:
                    break  # nothing is left to do, or rounding error stops progress
            if same_support and not active.is_exact:
                point = self._extrapolate(history, start, point, term)
            else:
                history.clear()
            if ceiling is not None and 2 * point.objective - start.objective > ceiling[0]:
                break
            whole = ceiling is None and active.checks_all
        self._last = point
        return Iterate(point.x[None].copy(), np.array([point.objective]), np.array([at_rest]))

    def gradient(self, x: Floats) -> Floats:
        return self._gradient(self._at(x[0], None), True)[None]

    def swap(self, x: Floats, term: Term, tolerance: Floats) -> Iterate:
        """The quadratic proposes, and the true F decides."""
        best = self.descend(x, term, tolerance)
        for _ in range(_SWAPS):
            point = self._at(best.x[0], None)
            hessian = self._active.on_all_blocks(point.z)
            values, slopes = (a.ravel()[hessian.index][None] for a in (point.x, self._gradient(point, True)))
            proposals = hessian.quadratic.propose_swaps(values, slopes, term, tolerance[0], _PROPOSALS)
            if not len(proposals):
                break
            xs = np.zeros((len(proposals), *point.x.shape))
            xs.reshape(len(xs), -1)[:, hessian.index] = proposals
            zs = self.columns.combine(xs.reshape(-1, xs.shape[2])).reshape(len(xs), *point.z.shape)
            with np.errstate(over="ignore", invalid="ignore"):
                levels = self._f.value(zs) + term.value(self.sizes(xs))
            # A refit on the true loss makes up for a part of one block's penalty, at most.
            slack = 0.15 * (best.objective[0] - point.loss) / max(np.count_nonzero(point.sizes), 1)
            order = levels.astype(np.float32).argsort(kind="stable")[:_TRIALS]
            hopeful = order[levels[order] < best.objective + slack]
            trials = (self.descend(xs[k, None], term, tolerance, best.objective) for k in hopeful)
            if not (lower := next((trial for trial in trials if trial.is_below(best, tolerance)[0]), None)):
                break
            best = self.descend(lower.x, term, tolerance)
        return best

    def stepped(self) -> Indices:
        return np.concatenate([np.empty(0, np.int64), *self._stepped]) % len(self.columns.frame.norm)

    def on(self, groups: Indices) -> Solver:
        if self._quadratic:
            return LeastSquares(self.columns.subset(groups), self.datafit, self.shape)
        return ProxNewton(self.columns.subset(groups), self.datafit, self.shape, self._pause)

    def _at(self, x: Floats, term: Term | None) -> _Point:
        if self._last is None or (x != self._last.x).any():
            self._last = self._point(x.copy(), self.columns.combine(x), term)
        elif term is not None:
            self._last = self._last._replace(objective=self._last.loss + float(term.value(self._last.sizes)))
        return self._last

    def _point(self, x: Floats, z: Floats, term: Term | None) -> _Point:
        loss = float(self._f.value(z))
        sizes = block_sizes(self.shape.by_block(x), self.columns.frame.starts).ravel()
        return _Point(x, z, loss, sizes, loss + float(term.value(sizes)) if term else math.nan)

    def _gradient(self, point: _Point, whole: bool) -> Floats:
        """Unless `whole`, it may be left zero outside the active and watched blocks."""
        if self._gradient_at is not None and self._gradient_at[0] is point.z:
            return self._gradient_at[1]
        residual = self._f.gradient(point.z)
        if whole or self._active.checks_all or not self._active.parts:
            self._gradient_at = point.z, self.columns.correlate(residual)
            return self._gradient_at[1]
        gradient = np.zeros(point.x.shape)
        for part in self._active.parts:
            gradient.ravel()[part.index] = self._slopes(point, part, residual)
        if len(positions := self.columns.members(self._active.watched)[0]):
            gradient[:, positions] = self.columns.correlate(residual, positions)
        return gradient

    def _slopes(self, point: _Point, part: Hessian, residual: Floats | None = None) -> Floats:
        residual = self._f.gradient(point.z) if residual is None else residual
        if len(part.index) == self.shape.width:
            return self.columns.correlate(residual, part.positions)
        positions, places = np.unique(part.positions, return_inverse=True)
        return self.columns.correlate(residual, positions)[part.index // self.columns.size, places]

    def _measure(self, point: _Point, gradient: Floats, term: Term, jumps: bool) -> tuple[float, Floats]:
        """The largest move, and the scores of the blocks at zero, under the present curvature."""
        shape, frame = self.shape, self.columns.frame
        x, count = shape.by_block(point.x), 1 if shape.joined else shape.width
        levels = Levels(np.full(count, term.lam), np.full(count, self.curvature), np.arange(count))
        factor, signed = term.factor.reshape(count, -1), shape.first_signed(self.columns.lead)
        found = measure(frame, term.penalty, levels, factor, x, shape.by_block(gradient), signed, jumps)
        return float(found.largest.max()), found.scores.ravel()

    def _step(
        self, part: Hessian, point: _Point, slopes: Floats, term: Term, accuracy: float, jumping: bool
    ) -> tuple[_Point, bool]:
        """Once a jump that the quadratic proposed has failed, steps follow the penalty's tangent."""
        own, old = Term(term.penalty, term.lam, term.factor[part.blocks]), point.x.ravel()[part.index]
        if not jumping:
            own = reweighting.tangent(own, point.sizes[part.blocks])
        target = old[None].copy()
        reweighting.minimise(part.quadratic, target, slopes[None], own, accuracy, anchored=True)
        while part.quadratic.stepped:
            self._stepped.append(part.blocks[part.quadratic.stepped.pop(0)])
        if not (change := target[0] - old).any():
            return point, jumping
        direction = np.zeros(point.x.shape)
        direction.ravel()[part.index] = change
        image, radius, length = self.columns.combine(direction), self._f.loss.radius, 1.0
        if radius < math.inf and (farthest := np.abs(image).max()) > _STRIDE * radius:
            length = min(1.0, (np.abs(point.z).max() + _STRIDE * radius) / farthest)
        may_jump = jumping and not term.penalty.convex
        for _ in range(2 if may_jump else 60):
            trial = self._point(point.x + length * direction, point.z + length * image, term)
            if self._quadratic or self._is_no_higher(trial, point):
                self._active.note_step(length)
                return trial, jumping
            length *= 0.4
        return self._step(part, point, slopes, term, accuracy, False) if may_jump else (point, jumping)

    def _extrapolate(
        self, history: list[tuple[Floats, _Point]], start: _Point, point: _Point, term: Term
    ) -> _Point:
        """Anderson's mix of the points reached under one Hessian, on one support. It is kept if F falls."""
        history.append(((point.z - start.z).ravel(), point))
        del history[:-_MEMORY]
        if len(history) < 2:
            return point
        steps = np.array([step for step, _ in history])
        products = steps @ steps.T
        scales = 1.0 / np.sqrt(np.maximum(products.diagonal(), 1e-200))
        mix = scales * np.linalg.solve(
            products * np.outer(scales, scales) + 1e-10 * np.eye(len(steps)), scales / scales.max()
        )
        x, z = point.x.copy(), point.z.copy()
        for share, (_, past) in zip(mix / mix.sum(), history[:-1], strict=False):
            x, z = x + share * (past.x - point.x), z + share * (past.z - point.z)
        if self.shape.positive and (x[:, self.columns.lead :] < 0).any():
            return point
        trial = self._point(x, z, term)
        return trial if self._is_no_higher(trial, point) else point

    def _is_no_higher(self, trial: _Point, point: _Point) -> bool:
        """Where the rounding of a long sum could hide a fall, the slopes at both ends measure it."""
        rise, rounding = (
            trial.objective - point.objective,
            ROUNDING * (abs(point.loss) + abs(point.objective)),
        )
        if rounding < rise <= rounding * point.z.size / 16:
            slopes = self._f.gradient(trial.z) + self._f.gradient(point.z)
            rise += 0.5 * np.vdot(slopes, trial.z - point.z) - (trial.loss - point.loss)
        return bool(rise <= rounding)
