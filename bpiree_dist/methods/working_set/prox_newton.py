"""Prox-Newton: replace the loss by a weighted quadratic, minimise that, and search the line on the true F.

    repeat
        take the exact gradient from the columns, and stop if no block would move
        make the blocks that are about to enter active, and grow the Hessian by them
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
from bpiree_dist.methods.working_set.columns import Columns
from bpiree_dist.methods.working_set.hessian import Hessian, Shape
from bpiree_dist.methods.working_set.least_squares import LeastSquares
from bpiree_dist.methods.working_set.moves import measure, strongest
from bpiree_dist.methods.working_set.quadratic.newton import ROUNDING
from bpiree_dist.methods.working_set.quadratic.problem import Moves, Term
from bpiree_dist.methods.working_set.solver import Iterate, Solver
from bpiree_dist.model.arrays import Floats, Indices

_STEPS = 500
_MEMORY = 8  # steps, for Anderson's extrapolation
_STRIDE = 30.0  # a loss may fall for ever, so z at most doubles in a step, plus this many radii
_OVERHEAD = 4e6  # multiplications that BLAS does while Python takes one step


class _Point(NamedTuple):
    x: Floats
    z: Floats
    loss: float


class ProxNewton(Solver):
    """Solves one problem at a time."""

    def __init__(self, columns: Columns, datafit: Datafit, shape: Shape, pause: Callable[[], None]) -> None:
        """`pause` is called between steps, and raises if the run was given up."""
        self.columns, self.datafit, self.shape, self._pause = columns, datafit, shape, pause
        self._f, self._quadratic = datafit.take(0), datafit.loss.quadratic
        self._groups = len(columns.frame.norm)
        self._active = np.zeros(self._groups * (1 if shape.joined else shape.width), bool)
        self._parts: list[Hessian] = []
        self._stepped: list[Indices] = []
        self._last: _Point | None = None
        self._gradient_of: tuple[_Point, Floats] | None = None
        self._damping, self._flatness, self._stale_for = 1e-9, 1.0, 0
        self._z = self._weights = np.empty(
            0
        )  # at which the Hessian was taken, and the second derivatives there

    def descend(self, x: Floats, term: Term, tolerance: Floats, ceiling: Floats | None = None) -> Iterate:
        point, sizes = self._at(x[0]), self.sizes(x)[0]
        term = term._replace(factor=term.factor.ravel())
        if ceiling is not None:
            term = term._replace(factor=np.where((sizes > 0) | (term.factor == 0), term.factor, np.inf))
        if not len(self._weights):
            self._refresh(point)
        self._activate(point, np.flatnonzero(((sizes > 0) | (term.factor == 0)) & ~self._active))
        objective, history = point.loss + term.value(sizes), []
        exact_test = self._quadratic and self._groups == self.columns.size
        jumping, whole, at_rest, before = True, ceiling is None, False, math.inf
        settled = (
            exact_test or term.penalty.convex
        )  # otherwise only a step can show whether blocks would jump
        for _ in range(_STEPS):
            self._pause()
            gradient = self._gradient(point, whole)
            move, scores = self._measure(point, gradient, term, exact_test)
            enough = tolerance[0] * math.sqrt(self._flatness)
            grew = whole and self._admit(point, scores)
            if move <= enough and settled and not (grew and not term.penalty.convex and not exact_test):
                if at_rest := whole or ceiling is not None:
                    break
                whole = True
                continue
            if not self._quadratic and self._is_due(move / max(before, 1e-300)):
                self._refresh(point)
                history.clear()
            start, start_objective, before = point, objective, move
            accuracy = max(0.5 * enough, 0.0 if self._quadratic and len(self._parts) == 1 else 0.02 * move)
            for part in self._parts:
                slopes = gradient.ravel()[part.index] if point is start else self._slopes(point, part)
                point, objective, jumping = self._step(
                    part, point, objective, slopes, term, accuracy, jumping
                )
            settled = np.array_equal(start.x != 0, point.x != 0) or exact_test or term.penalty.convex
            if point is start and (move > enough or not settled) and self._stale_for < 2:
                break  # rounding error stops progress
            point, objective = self._extrapolate(history, start, point, objective, term)
            if ceiling is not None and objective - 2 * (start_objective - objective) > ceiling[0] and settled:
                break
            whole = ceiling is None and self._checks_all()
        self._last = point
        return Iterate(point.x[None].copy(), np.array([objective]), np.array([at_rest]))

    def gradient(self, x: Floats) -> Floats:
        return self._gradient(self._at(x[0]), True)[None]

    def price_moves(self, x: Floats, term: Term) -> Moves:
        point = self._at(x[0])
        hessian = Hessian(self.columns, self.shape, self._f, point.z, self._second_derivatives(point.z))
        hessian.add(np.arange(len(self._active)))
        given = (array.ravel()[hessian.index][None] for array in (point.x, self._gradient(point, True)))
        moves = hessian.quadratic.price_moves(*given, term, anchored=True)
        if self.shape.joined and not self.shape.shared:
            values = moves.values.reshape(*moves.gains.shape, -1, self.shape.width)
            return moves._replace(values=values.swapaxes(2, 3))
        return moves

    def stepped(self) -> Indices:
        return np.concatenate([np.empty(0, np.int64), *self._stepped]) % self._groups

    def on(self, groups: Indices) -> Solver:
        if self._quadratic:
            return LeastSquares(self.columns.subset(groups), self.datafit, self.shape)
        return ProxNewton(self.columns.subset(groups), self.datafit, self.shape, self._pause)

    def _at(self, x: Floats) -> _Point:
        if self._last is None or not np.array_equal(x, self._last.x):
            z = self.columns.combine(x)
            self._last = _Point(x.copy(), z, float(self._f.value(z)))
        return self._last

    def _gradient(self, point: _Point, whole: bool) -> Floats:
        """Unless `whole`, it is zero outside the active blocks."""
        if self._gradient_of is not None and self._gradient_of[0] is point:
            return self._gradient_of[1]
        if whole:
            self._gradient_of = point, self.columns.correlate(self._f.gradient(point.z))
            return self._gradient_of[1]
        gradient, residual = np.zeros(point.x.shape), self._f.gradient(point.z)
        for part in self._parts:
            gradient.ravel()[part.index] = self._slopes(point, part, residual)
        return gradient

    def _slopes(self, point: _Point, part: Hessian, residual: Floats | None = None) -> Floats:
        residual = self._f.gradient(point.z) if residual is None else residual
        if self.shape.shared:
            return self.columns.correlate(residual, part.positions)
        positions, places = np.unique(part.positions, return_inverse=True)
        return self.columns.correlate(residual, positions)[part.index // self.columns.size, places]

    def _checks_all(self) -> bool:
        """Whether to take the next gradient on the whole working set, and not on the active blocks alone."""
        idle = self.columns.size - sum(len(part.positions) for part in self._parts)
        return (self._quadratic and len(self._parts) == 1) or 16 * idle * len(self._f.weights) < _OVERHEAD

    def _measure(self, point: _Point, gradient: Floats, term: Term, jumps: bool) -> tuple[float, Floats]:
        """The largest move, and the scores of blocks at zero under the curvature that the loss has here."""
        frame, shape, lead = self.columns.frame, self.shape, self.columns.lead
        stacked = shape.by_block(point.x), shape.by_block(gradient)
        found = measure(frame, term, self.curvature, *stacked, shape.positive, lead, jumps)
        return float(found.largest.max()) * math.sqrt(self._flatness), found.scores.ravel()

    def _admit(self, point: _Point, scores: Floats) -> bool:
        """Activate the blocks that would enter, and some runners-up. Returns whether there were any."""
        scores = np.where(self._active, 0.0, scores)
        if not (movers := np.count_nonzero(scores > 1.0)):
            return False
        spare = max(8, min(48, int(math.sqrt(_OVERHEAD / len(self._f.weights)))))
        count = min(movers + movers // 2, max(2 * spare, np.count_nonzero(self._active) // 2)) + spare
        self._activate(point, np.sort(strongest(scores, count)))
        return True

    def _activate(self, point: _Point, blocks: Indices) -> None:
        if not len(blocks):
            return
        if self.columns.lead and not self.shape.joined:  # intercepts must come first
            blocks = blocks[np.argsort(blocks % self._groups > 0, kind="stable")]
        self._active[blocks] = True
        copies = self.shape.width if self.shape.joined and not self.shape.shared else 1
        sizes = np.diff(self.columns.frame.starts)[blocks % self._groups] * copies
        total, largest = sum(len(part.positions) for part in self._parts) + sizes.sum(), self.shape.largest
        if total > largest:  # parts of this size fit together
            largest = max(8, min(256, largest**2 // total))
            if any(len(part.positions) > 2 * largest + sizes.max() for part in self._parts):
                return self._refresh(point)
        while len(blocks):
            if not self._parts or (total > largest and len(self._parts[-1].positions) >= largest):
                self._parts.append(Hessian(self.columns, self.shape, self._f, self._z, self._weights))
            count = max(
                1, int(sizes.cumsum().searchsorted(largest - len(self._parts[-1].positions), "right"))
            )
            self._parts[-1].add(blocks[:count])
            blocks, sizes = blocks[count:], sizes[count:]

    def _is_due(self, progress: float) -> bool:
        """Whether a new Hessian pays: it costs no more than the steps that the old one is slowing."""
        self._stale_for += 1
        size, n = sum(len(part.positions) for part in self._parts), len(self._f.weights)
        cost = sum(len(part.positions) ** 2 for part in self._parts) * n / 2 / (_OVERHEAD + 16 * size * n)
        return (
            self._stale_for > 1
            and (progress > 0.03 or cost < 0.3)
            and cost < 3 * self._stale_for * max(progress, 0.1) * 3
        )

    def _refresh(self, point: _Point) -> None:
        blocks = np.flatnonzero(self._active)
        self._parts, self._stale_for = [], 1
        if not (self._quadratic and len(self._weights)):
            self._z, self._weights = point.z, self._second_derivatives(point.z)
        self._activate(point, blocks)

    def _second_derivatives(self, z: Floats) -> Floats:
        """Damped, since where the loss is flat or concave the quadratic would have no minimum."""
        if self._quadratic:
            return self._f.weights[None]
        weights, curvature = self._f.weights, float(self._f.curvature(z))
        bends = np.maximum(self._f.hessian_diagonal(z), 0.0) + self._damping * curvature * weights
        self._flatness = min(max(bends.mean() / (curvature * weights.mean()), 1e-3), 1.0)
        self.curvature = curvature * self._flatness
        return bends

    def _step(
        self,
        part: Hessian,
        point: _Point,
        objective: float,
        slopes: Floats,
        term: Term,
        accuracy: float,
        jumping: bool,
    ) -> tuple[_Point, float, bool]:
        """Once a jump that the quadratic proposed has failed, steps follow the penalty's tangent."""
        own, old = term._replace(factor=term.factor[part.blocks]), point.x.ravel()[part.index]
        if not jumping:
            own = reweighting.tangent(own, self.sizes(point.x[None])[0, part.blocks])
        target = old[None].copy()
        reweighting.minimise(part.quadratic, target, slopes[None], own, accuracy, anchored=True)
        self._stepped += [part.blocks[steps] for steps in part.quadratic.stepped]
        part.quadratic.stepped.clear()
        change = np.zeros(point.x.shape)
        change.ravel()[part.index] = target[0] - old
        if not change.any():
            return point, objective, jumping
        image, radius = self.columns.combine(change), self._f.loss.radius
        length = 1.0
        if radius < math.inf:
            length = min(1.0, (np.abs(point.z).max() + _STRIDE * radius) / np.abs(image).max())
        for _ in range(3 if jumping and not term.penalty.convex else 60):
            trial, value = self._try(point.x + length * change, point.z + length * image, term)
            if self._quadratic or value <= objective + ROUNDING * (abs(point.loss) + abs(objective)):
                self._damping = max(self._damping / 5, 1e-14) if length > 0.2 else self._more_damping(length)
                return trial, value, jumping
            length *= 0.4
        if jumping and not term.penalty.convex:
            return self._step(part, point, objective, slopes, term, accuracy, False)
        return point, objective, jumping

    def _more_damping(self, length: float) -> float:
        return min(1.0, max(self._damping, 1e-6) / max(length, 1e-3))

    def _try(self, x: Floats, z: Floats, term: Term) -> tuple[_Point, float]:
        with np.errstate(invalid="ignore", over="ignore"):
            loss = float(self._f.value(z))
        return _Point(x, z, loss), loss + float(term.value(self.sizes(x[None])[0]))

    def _extrapolate(
        self, history: list[tuple[Floats, _Point]], start: _Point, point: _Point, objective: float, term: Term
    ) -> tuple[_Point, float]:
        """Anderson's mix of the last points, for as long as they share a support. It is kept if F falls."""
        if (self._quadratic and len(self._parts) == 1) or not np.array_equal(start.x != 0, point.x != 0):
            history.clear()
            return point, objective
        history.append(((point.z - start.z).ravel(), point))
        del history[:-_MEMORY]
        if len(history) < 2:
            return point, objective
        steps = np.array([step for step, _ in history])
        products = steps @ steps.T
        scales = 1.0 / np.sqrt(np.maximum(products.diagonal(), 1e-300))
        mix = scales * np.linalg.solve(
            products * np.outer(scales, scales) + 1e-10 * np.eye(len(steps)), scales / scales.max()
        )
        mix /= mix.sum()
        x, z = (
            sum(share * (past[k] - point[k]) for share, (_, past) in zip(mix, history, strict=True))
            + point[k]
            for k in (0, 1)
        )
        if self.shape.positive and (x[:, self.columns.lead :] < 0).any():
            return point, objective
        trial, value = self._try(x, z, term)
        return (trial, value) if value <= objective + ROUNDING * abs(objective) else (point, objective)
