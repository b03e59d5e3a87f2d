"""Minimise the true F over each of some blocks alone, with the intercept refitted.

find where the loss alone is least
try F at some sizes on the way there from zero
polish the lowest dip, unless it is plainly too high or the block lies in it now
"""

from dataclasses import dataclass

import numpy as np

from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.methods.working_set.quadratic.problem import Term
from bpiree_dist.model.arrays import Array, Floats, Indices

_SHARES = np.append(0.0, np.geomspace(1 / 100, 1, 11))
_MISSED = 0.15  # between two shares, F dips by less than this share of the penalty
_ENTRIES_AT_ONCE = 1 << 16


@dataclass
class BlockSearch:
    """Values are (blocks, width, columns and then any intercept), and `free` flags those that may move."""

    datafit: Datafit
    term: Term
    positive: bool
    size: int
    a: Floats
    z: Floats
    """With the block at zero."""
    free: Array

    def lowest(self, own: Floats, now: Floats) -> tuple[Floats, Floats]:
        """The best values found, and their F. Each block stands at `own`, where its F is `now`."""
        best, lowest, sizes = np.zeros(self.free.shape), now.copy(), self._sizes(own)
        best[..., : self.size] = own
        far, least, promised = self._descend(best, 2, 1e-4)
        # The gain of a move of size t from zero is at most pull·t, and at most that of the loss's minimum.
        most, pull = now - least + 4 * promised, self._sizes(self._slopes(best)[0])
        reach = np.clip(most / np.maximum(pull, 1e-200), 0.0, 1e100)
        hopeless = (promised < 0.1 * most) & (self._charge(reach) >= most) & (sizes == 0)
        if not len(left := np.flatnonzero(~hopeless)):
            return best, lowest
        rest = self._take(left)
        which, start = rest._dips(rest._descend(far[left], 9, 1e-4)[0], sizes[left], now[left])
        if len(which):
            values, value, _ = rest._take(which)._descend(start, 16, 1e-14, penalised=True)
            for k in np.flatnonzero(value < lowest[left[which]]).tolist():
                if value[k] < lowest[block := left[which[k]]]:
                    best[block], lowest[block] = values[k], value[k]
        return best, lowest

    def penalty(self, values: Floats) -> Floats:
        return self._charge(self._sizes(values))

    def _dips(self, far: Floats, sizes: Floats, now: Floats) -> tuple[Indices, Floats]:
        """Blocks, and values from which a descent might take each below `now`."""
        count, has_intercept = len(far), far.shape[2] > self.size
        owners = np.arange(count).repeat(len(_SHARES))
        tried = (far[:, None] * _SHARES[:, None, None]).reshape(-1, *far.shape[1:])
        levels, step = np.empty(len(tried)), max(1, _ENTRIES_AT_ONCE // self.z[0].size)
        for part in (slice(start, start + step) for start in range(0, len(tried), step)):
            some = self._take(owners[part])
            some.free[..., : self.size] = False
            tried[part], level, promised = some._descend(tried[part], 4 * has_intercept, 1e-4)
            levels[part] = level - 2 * promised
        lengths = self._sizes(far)[:, None] * _SHARES
        charges = self._charge(lengths.T).T
        levels = levels.reshape(count, -1) + charges
        is_here = (lengths > sizes[:, None] / 1.5) & (lengths < 1.5 * sizes[:, None])
        apart = np.where(is_here & (levels >= now[:, None]), 1e300, np.minimum(levels, 1e300))
        dips = (np.diff(apart, prepend=1e300) < 0) & (np.diff(apart, append=1e300) >= 0)
        dips[:, 0] = sizes > 0
        if self.free[0, :, : self.size].sum() == 1:
            dips &= levels - _MISSED * charges < now[:, None]
        else:  # a smaller block would point elsewhere, and do better than these levels
            dips[:, -1] |= (sizes == 0) & ~dips.any(axis=1)
            dips[:, 0] &= levels[:, 0] < now
        return owners[dips.ravel()], tried[dips.ravel()]

    def _charge(self, sizes: Floats) -> Floats:
        return self.term.factor * self.term.penalty.value(sizes, self.term.lam)

    def _sizes(self, values: Floats) -> Floats:
        return np.sqrt(np.square(values[..., : self.size]).sum(axis=(1, 2)))

    def _take(self, blocks: Indices) -> "BlockSearch":
        term = self.term._replace(factor=self.term.factor[blocks])
        arrays = self.a[blocks], self.z[blocks], self.free[blocks]
        return BlockSearch(self.datafit, term, self.positive, self.size, *arrays)

    def _level(self, values: Floats, penalised: bool) -> Floats:
        with np.errstate(invalid="ignore", over="ignore"):
            loss = np.fmin(self.datafit.value(self.z + values @ self.a), np.inf)
        return loss + self.penalty(values) if penalised else loss

    def _slopes(self, values: Floats) -> tuple[Floats, Floats]:
        z = self.z + values @ self.a
        return self.datafit.gradient(z) @ self.a.swapaxes(1, 2) * self.free, z

    def _descend(
        self, values: Floats, steps: int, accuracy: float, penalised: bool = False
    ) -> tuple[Floats, Floats, Floats]:
        """Damped Newton's steps. Returns the values, their F, and what more the last step promised."""
        first = level = self._level(values, penalised)
        length, promised = np.ones(len(values)), np.zeros(len(values))
        for _ in range(steps):
            with np.errstate(invalid="ignore", over="ignore"):
                gradient, z = self._slopes(values)
                change, promised = self._newton(values, gradient, z, penalised)
                if (promised <= accuracy * (first - level) + 1e-14 * np.abs(level)).all():
                    break
                stride = 8 * self.datafit.loss.radius + np.abs(z - self.z).max(axis=(1, 2))
                farthest = np.maximum(np.abs(change @ self.a).max(axis=(1, 2)), 1e-100)
                trial = values + (length * np.minimum(1.0, stride / farthest))[:, None, None] * change
            if self.positive:
                trial[..., : self.size] = np.maximum(trial[..., : self.size], 0.0)
            fell = (value := self._level(trial, penalised)) < level
            values, level = np.where(fell[:, None, None], trial, values), np.where(fell, value, level)
            length = np.where(fell, np.minimum(1.0, 3 * length), length / 4)
        return values, level, promised

    def _newton(self, values: Floats, gradient: Floats, z: Floats, penalised: bool) -> tuple[Floats, Floats]:
        """The step, and the fall that it promises."""
        size, eye = self.size, np.eye(self.a.shape[1])
        bends = np.abs(self.datafit.hessian_diagonal(z)) + 1e-12 * self.datafit.weights
        hessian = (bends[:, :, None] * self.a[:, None]) @ self.a.swapaxes(1, 2)[:, None] * (1.0 + 1e-10 * eye)
        ridge, sides = np.where(self.free, 1e-290, 1e200), np.zeros((*values.shape, 1 + penalised))
        if penalised:
            sizes = np.maximum(self._sizes(values), 1e-100)
            term = self.term
            slopes, further = term.factor * term.penalty.slope(sizes * [[1], [1.001]], term.lam)
            across = np.where(sizes > 1e-100, slopes / sizes, 1e200)[:, None, None]
            ridge[..., :size] += across
            gradient[..., :size] += across * values[..., :size]
            sides[..., :size, 1] = values[..., :size] * np.sqrt(across) / sizes[:, None, None]
        if self.positive:
            ridge[..., :size][(values[..., :size] <= 0) & (gradient[..., :size] >= 0)] = 1e200
        sides[..., 0], hessian = gradient, hessian + ridge[..., None] * eye
        solved = sides / hessian if len(eye) == 1 else np.linalg.solve(hessian, sides)
        change = -solved[..., 0]
        if penalised:  # the ridge holds across the block's direction, and the penalty's curvature along it
            along, back = (solved * sides[..., 1:]).sum(axis=(1, 2)).T
            undone = 1.0 + (slopes - further) / np.maximum(0.001 * slopes, 1e-300)
            undone = np.minimum(undone, 0.95 / np.maximum(back, 1e-100) + 0.05)  # some curvature must be left
            change -= (undone * along / np.maximum(1.0 - undone * back, 1e-9))[:, None, None] * solved[..., 1]
        change *= self.free
        return change, -0.5 * (gradient * change).sum(axis=(1, 2))
