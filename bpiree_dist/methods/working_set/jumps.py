"""Find the blocks whose jump to, from or far past zero lowers the true F, with the intercept refitted.

A quadratic bound on the loss misses such moves, as when cases are rare. So a floor under the loss's
curvature first clears almost every block, and the others are searched on F itself.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.methods.working_set.columns import Columns
from bpiree_dist.methods.working_set.hessian import Shape
from bpiree_dist.methods.working_set.quadratic.problem import Term, block_sizes
from bpiree_dist.model.arrays import Array, Floats, Indices

_ENTRIES_AT_ONCE = 1 << 16
_SHARES = np.geomspace(1 / 100, 1, 14)  # of the way to the unpenalised minimum, at which F is tried


class Jump(NamedTuple):
    gain: float
    block: int
    """As `Shape` numbers them."""
    values: Floats
    """(width, the group's columns): the group after the jump."""
    shift: Floats
    """Of each task's intercept."""


class Standing(NamedTuple):
    """A point of one problem, on some columns."""

    datafit: Datafit
    z: Floats
    x: Floats
    gradient: Floats
    power_sums: Floats
    """Of the columns under the loss's `curvature_floor`."""


def find_jumps(
    columns: Columns, shape: Shape, at: Standing, term: Term, intercept: bool, only: int | None = None
) -> list[Jump]:
    """The jumps that gain more than rounding could, best first. `term` has a factor for each group."""
    blocks = (
        np.flatnonzero(_in_doubt(columns, shape, at, term, intercept)) if only is None else np.array([only])
    )
    if not len(blocks):
        return []
    starts, found = columns.frame.starts, []
    tasks, groups = np.divmod(blocks, len(columns.frame.norm))
    sizes, now = np.diff(starts)[groups], float(at.datafit.value(at.z))
    least = 1e-10 * float(at.datafit.excess(at.z, now)) + 1e-13 * abs(now)
    for size in np.unique(sizes).tolist():
        alike, step = np.flatnonzero(sizes == size), max(1, _ENTRIES_AT_ONCE // (at.z.size * size))
        for part in (alike[start : start + step] for start in range(0, len(alike), step)):
            positions = starts[groups[part], None] + np.arange(size)
            a, x = (
                columns.dense(positions.ravel()).reshape(len(part), size, -1),
                at.x[:, positions].swapaxes(0, 1),
            )
            free = np.ones((len(part), shape.width, size + intercept), bool)
            if not shape.joined:
                free &= (np.arange(shape.width) == tasks[part, None])[:, :, None]
            own = x * free[:, :, :size]
            z = at.z - own @ a
            if intercept:
                a = np.concatenate([a, np.ones_like(a[:, :1])], axis=1)
            search = _Search(
                at.datafit, term._replace(factor=term.factor[groups[part]]), shape.positive, size, a, z, free
            )
            before = now + search.penalty(own)
            best, value = search.lowest(own.any(axis=(1, 2)), before)
            for k in np.flatnonzero(before - value > least + 1e-13 * np.abs(before)).tolist():
                values, shift = x[k] - own[k] + best[k, :, :size], best[k, :, size:].sum(axis=1)
                found.append(Jump(float(before[k] - value[k]), int(blocks[part[k]]), values, shift))
    return sorted(found, key=lambda jump: (-np.float32(jump.gain), jump.block))


def _in_doubt(columns: Columns, shape: Shape, at: Standing, term: Term, intercept: bool) -> Array:
    """Whether each block would jump under the least curvature that the loss can have on its way."""
    frame, loss, starts = columns.frame, at.datafit.loss, columns.frame.starts
    x, gradient = shape.by_block(at.x), shape.by_block(at.gradient)
    sizes = block_sizes(x, starts)
    if not loss.convex:
        curvature = np.broadcast_to(at.datafit.curvature(at.z) * frame.norm, sizes.shape)
    else:
        first, second, third = at.power_sums
        fading = third / np.maximum(second, 1e-300) / loss.radius * (1.5 if intercept else 1.0)
        if intercept or loss.joins_rows:
            second = second - first**2 / np.maximum(
                at.datafit.curvature_floor(at.z).sum(axis=1, keepdims=True), 1e-300
            )
        members = np.diff(starts)
        least = np.minimum.reduceat(
            shape.by_block(np.where(frame.unit > 0, second, np.inf)).min(axis=1), starts[:-1], axis=1
        )
        least = np.minimum(least, 1e300) * np.where(members > 1, 0.2, 1.0 if loss.quadratic else 0.9)
        fading = np.maximum.reduceat(shape.by_block(fading).max(axis=1), starts[:-1], axis=1) * np.sqrt(
            members
        )
        pulls = block_sizes(
            np.where(x == 0, np.minimum(gradient, 0.0), gradient) if shape.positive else gradient, starts
        )
        curvature = np.minimum(least - pulls * fading, least / (1.0 + 0.5 * sizes * fading))
    steps = 1.0 / np.maximum(curvature, 1e-100)
    wishes = x - gradient * steps.repeat(np.diff(starts), axis=1)[:, None]
    wishes = block_sizes(np.maximum(wishes, 0.0) if shape.positive else wishes, starts)
    factor = np.broadcast_to(term.factor, sizes.shape)
    thresholds = term.penalty.thresholds(term.lam, 1.0 / steps.ravel(), factor.flatten()).reshape(sizes.shape)
    doubt = (sizes > 0) | (wishes > thresholds * steps)
    targets = term.penalty.prox(wishes[doubt], (factor * steps)[doubt], term.lam)
    doubt[doubt] = np.abs(targets - sizes[doubt]) > 1e-3 * sizes[doubt]
    return ((doubt | (curvature <= 0) & (wishes + sizes > 0)) & (factor > 0) & (frame.norm > 0)).ravel()


@dataclass
class _Search:
    """Minimise F over each of some blocks alone. Their values are (blocks, width, columns and intercept)."""

    datafit: Datafit
    term: Term
    positive: bool
    size: int
    a: Floats
    z: Floats
    """With the block at zero."""
    free: Array

    def lowest(self, in_support: Array, now: Floats) -> tuple[Floats, Floats]:
        """The best values found, and their F. Each block's F is `now` where it stands."""
        zero = np.zeros(self.free.shape)
        best, lowest = zero.copy(), now.copy()
        at_zero, pull = self._loss(zero), np.linalg.norm(self._slopes(zero)[0][..., : self.size], axis=(1, 2))
        far, least, promised = self._descend(zero, 3, penalised=False)
        # The gain of a move of size t is at most pull·t, and at most that of the unpenalised minimum.
        most = at_zero - least + 4 * promised
        reach = np.minimum(most / np.maximum(pull, 1e-300), 1e100)
        hopeless = (promised < 0.05 * most) & (
            self.term.factor * self.term.penalty.value(reach, self.term.lam) >= most
        )
        if not len(left := np.flatnonzero(in_support | ~hopeless)):
            return best, lowest
        rest = self._take(left)
        far = rest._descend(far[left], 8, penalised=False)[0]
        levels = np.array([rest._loss(share * far) + rest.penalty(share * far) for share in _SHARES])
        dips = np.diff(levels, axis=0, prepend=np.inf) < 0
        dips[0] = False  # F that rises from the first share on has no minimum there
        start = (
            far
            * _SHARES[
                np.where(dips.any(axis=0), np.where(dips, levels, np.inf).argmin(axis=0), -1), None, None
            ]
        )
        near = far * np.where(np.arange(far.shape[2]) < self.size, 0.1, 0.01)  # the intercept follows late
        for values, steps in ((start, 12), (near, 6), (zero[left], 4 * in_support.any())):
            values, value, _ = rest._descend(values, steps, penalised=True)
            lower = value < lowest[left]
            best[left[lower]], lowest[left[lower]] = values[lower], value[lower]
        return best, lowest

    def penalty(self, values: Floats) -> Floats:
        return self.term.factor * self.term.penalty.value(self._sizes(values), self.term.lam)

    def _sizes(self, values: Floats) -> Floats:
        return np.sqrt(np.square(values[..., : self.size]).sum(axis=(1, 2)))

    def _take(self, blocks: Indices) -> "_Search":
        term = self.term._replace(factor=self.term.factor[blocks])
        return _Search(
            self.datafit, term, self.positive, self.size, self.a[blocks], self.z[blocks], self.free[blocks]
        )

    def _loss(self, values: Floats) -> Floats:
        with np.errstate(invalid="ignore", over="ignore"):
            return np.nan_to_num(self.datafit.value(self.z + values @ self.a), nan=np.inf)

    def _slopes(self, values: Floats) -> tuple[Floats, Floats]:
        z = self.z + values @ self.a
        return self.datafit.gradient(z) @ self.a.swapaxes(1, 2) * self.free, z

    def _descend(self, values: Floats, steps: int, penalised: bool) -> tuple[Floats, Floats, Floats]:
        """Damped Newton's steps. Returns the values, their F, and what more is promised."""
        size, eye, radius = self.size, np.eye(self.a.shape[1]), self.datafit.loss.radius
        level, length = (
            self._loss(values) + (self.penalty(values) if penalised else 0.0),
            np.ones(len(values)),
        )
        promised = np.zeros(len(values))
        for _ in range(steps):
            gradient, z = self._slopes(values)
            bends = np.abs(self.datafit.hessian_diagonal(z)) + 1e-12 * self.datafit.weights
            hessian = (bends[:, :, None] * self.a[:, None]) @ self.a.swapaxes(1, 2)[:, None]
            hessian *= 1.0 + 1e-10 * eye
            ridge = np.full(values.shape, 1e-290)
            if penalised:
                sizes = np.maximum(self._sizes(values), 1e-100)
                slopes = self.term.factor * self.term.penalty.slope(sizes, self.term.lam)
                ridge[..., :size] += np.where(sizes > 1e-100, slopes / sizes, 1e200)[:, None, None]
            gradient += ridge * values
            if self.positive:
                ridge[..., :size][(values[..., :size] <= 0) & (gradient[..., :size] >= 0)] = 1e200
            # The ridge holds only across a block's direction. Along it, the penalty's own curvature does.
            ray, undone = np.zeros(values.shape), np.ones(len(values))
            if penalised:
                further = self.term.factor * self.term.penalty.slope(1.001 * sizes, self.term.lam)
                undone += (slopes - further) / np.maximum(0.001 * slopes, 1e-300)
                ray[..., :size] = values[..., :size] * (np.sqrt(slopes / sizes) / sizes)[:, None, None]
            both = np.linalg.solve(hessian + ridge[..., None] * eye, np.stack([gradient, ray], axis=-1))
            along, back = (both * ray[..., None]).sum(axis=(1, 2)).T
            undone = np.minimum(undone, 0.95 / np.maximum(back, 1e-100) + 0.05)  # some curvature must be left
            extra = undone * along / np.maximum(1.0 - undone * back, 1e-9)
            change = -(both[..., 0] + extra[:, None, None] * both[..., 1]) * self.free
            promised = -0.5 * (gradient * change).sum(axis=(1, 2))
            if (promised <= 1e-14 * np.abs(level)).all():
                break
            stride = 8 * radius + np.abs(z - self.z).max(axis=(1, 2))
            share = length * np.minimum(
                1.0, stride / np.maximum(np.abs(change @ self.a).max(axis=(1, 2)), 1e-100)
            )
            trial = values + share[:, None, None] * change
            trial[..., :size] = np.maximum(trial[..., :size], 0.0) if self.positive else trial[..., :size]
            value = self._loss(trial) + (self.penalty(trial) if penalised else 0.0)
            fell = value < level
            values, level = np.where(fell[:, None, None], trial, values), np.where(fell, value, level)
            length = np.where(fell, np.minimum(1.0, 3 * length), length / 4)
        return values, level, promised
