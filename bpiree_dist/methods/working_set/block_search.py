"""Minimise the true F over each of some blocks alone, with the intercept refitted.

pass over the blocks at zero that a few trials rule out
find where the loss alone is least
try F at some sizes on the way there from zero
polish the lowest dip, unless it is plainly too high or the block lies in it now
"""

from dataclasses import dataclass

import numpy as np

from bpiree_dist.data.matrices.pieces import cut
from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.methods.working_set.quadratic.problem import Term
from bpiree_dist.model.arrays import Array, Floats, Indices

_SHARES = np.append(0.0, np.geomspace(1 / 100, 1, 11))
_MISSED = 0.15  # between two shares, F dips by less than this share of the penalty
_MARCHES = 5


def at_once(entries: int) -> int:
    """How many trials of so many entries stay in the cache together."""
    return max(1, (1 << 16) // entries)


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

    def lowest(self, own: Floats, gradient: Floats, now: Floats) -> tuple[Floats, Floats]:
        """The best values found, and their F. Each block stands at `own`, where its F is `now`."""
        best, lowest, sizes = np.zeros(self.free.shape), now.copy(), self._sizes(own)
        best[..., : self.size] = own
        gradient = gradient * self.free[..., : self.size]
        pull = np.where(sizes > 0, np.inf, np.maximum(self._sizes(gradient), 1e-100))
        left = np.flatnonzero(sizes == 0)
        if len(left) and self.datafit.loss.convex:
            is_single = self.free[0, :, : self.size].sum() == 1
            test = self._take(left)._may_enter_alone if is_single else self._take(left)._may_enter_together
            left = left[test(gradient[left], now[left])]
        if not len(left := np.concatenate([left, np.flatnonzero(sizes)])):
            return best, lowest
        rest = self._take(left)
        far, least, promised = rest._descend(best[left], 11)
        most = np.where(sizes[left] > 0, np.inf, now[left] - least + 4 * promised)
        which, start = rest._dips(far, sizes[left], now[left], pull[left], most)
        if len(which):
            values, value = rest._take(which).polish(start, now[left[which]])
            for k in np.flatnonzero(value < lowest[left[which]]).tolist():
                if value[k] < lowest[block := left[which[k]]]:
                    best[block], lowest[block] = values[k], value[k]
        return best, lowest

    def polish(self, values: Floats, now: Floats) -> tuple[Floats, Floats]:
        return self._descend(values, 16, ceiling=now)[:2]

    def _may_enter_alone(self, gradient: Floats, now: Floats) -> Array:
        """For single entries at zero. The loss is convex, so its gain for each unit of size only falls.

        Sizes are safe while that gain lies below the penalty's, and a trial at the last safe one lowers it.
        """
        bends, pull = self.datafit.hessian_diagonal(self.z[0]), np.maximum(self._sizes(gradient), 1e-100)
        reach = pull / np.maximum(np.square(self.a[:, 0]) @ bends.sum(axis=0), 1e-100)
        ray, excess = np.zeros(self.free.shape), now[0] - self.datafit.floor
        ray[..., :1] = -gradient / pull[:, None, None]
        if has_intercept := self.free.shape[2] > 1:
            ray[..., 1] = -ray[..., 0] * (self.a[:, 0] @ bends.T) / np.maximum(bends.sum(axis=1), 1e-200)
        may_enter = np.ones(len(now), bool)
        live = np.flatnonzero(self._charge(reach) >= pull * reach)
        for _ in range(_MARCHES):
            if not len(live):
                break
            some, size = self._take(live), reach[live]
            some.free[..., 0] = False
            for _ in range(4):
                size = np.minimum(some._charge(size) / pull[live], 1e100)
            _, level, promised = some._descend(ray[live] * size[:, None, None], 2 * has_intercept)
            gain, charge = now[live] - level + 4 * promised, some._charge(size)
            may_enter[live] = ~((gain <= 0) | (charge >= excess))
            reach[live], pull[live] = size, gain / size
            live = live[may_enter[live] & (gain < 0.8 * charge)]
        return may_enter

    def _may_enter_together(self, gradient: Floats, now: Floats) -> Array:
        """For blocks at zero. A move of size t gains at most pull·t, and at most the loss's own best."""
        _, least, promised = self._descend(np.zeros(self.free.shape), 3)
        most, pull = now - least + 4 * promised, np.maximum(self._sizes(gradient), 1e-100)
        return ~((promised < 0.15 * most) & (self._charge(np.clip(most / pull, 0.0, 1e100)) >= most))

    def penalty(self, values: Floats) -> Floats:
        return self._charge(self._sizes(values))

    def _dips(
        self, far: Floats, sizes: Floats, now: Floats, pull: Floats, most: Floats
    ) -> tuple[Indices, Floats]:
        """Blocks, and values from which a descent might take each below `now`. The last two bound gains."""
        count, has_intercept = len(far), far.shape[2] > self.size
        owners, lengths = np.arange(count).repeat(len(_SHARES)), self._sizes(far)[:, None] * _SHARES
        tried = (far[:, None] * _SHARES[:, None, None]).reshape(-1, *far.shape[1:])
        charges = self._charge(lengths.T).T
        gains = np.minimum(pull[:, None] * np.maximum(lengths, 1e-300), most[:, None])
        hopeful = np.flatnonzero(~(gains < 0.75 * charges) if self.datafit.loss.convex else charges >= 0)
        levels = np.full(len(tried), 1e300)
        for part in map(hopeful.__getitem__, cut(len(hopeful), at_once(self.z[0].size))):
            some = self._take(owners[part])
            some.free[..., : self.size] = False
            tried[part], level, promised = some._descend(
                tried[part], 4 * has_intercept, 2e-3 * charges.ravel()[part]
            )
            levels[part] = np.minimum(level - 2 * promised, 1e300)
        levels = levels.reshape(count, -1) + charges
        is_here = (lengths > sizes[:, None] / 1.5) & (lengths < 1.5 * sizes[:, None])
        apart = np.where(is_here & (levels >= now[:, None]), 1e300, np.minimum(levels, 1e300))
        dips = (np.diff(apart, prepend=1e300) < 0) & (np.diff(apart, append=1e300) >= 0)
        dips[:, 0] = sizes > 0
        is_edge = (np.diff(levels, append=np.inf) < 0) | (np.diff(levels, prepend=np.inf) > 0)
        missed = _MISSED * np.where(is_edge, 0.25, 1.0)
        if self.free[0, :, : self.size].sum() > 1:  # a smaller block would point elsewhere, and do better
            shortfalls = np.minimum(levels - now[:, None], charges) / np.maximum(charges, 1e-300)
            missed += 0.3
            dips[np.arange(count), 1 + shortfalls[:, 1:].argmin(axis=1)] |= sizes == 0
        dips &= levels - missed * charges < now[:, None]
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
        self, values: Floats, steps: int, negligible: Floats | float = 0.0, ceiling: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """Damped Newton's steps. Returns the values, their F, and what more the last step promised.

        With a `ceiling` the penalty counts too, and a block that cannot get below it is given up.
        """
        penalised = ceiling is not None
        first = level = self._level(values, penalised)
        length, promised = np.ones(len(values)), np.zeros(len(values))
        for _ in range(steps):
            with np.errstate(invalid="ignore", over="ignore"):
                gradient, z = self._slopes(values)
                change, promised = self._newton(values, gradient, z, penalised)
                enough = 1e-3 * (first - level) if ceiling is None else np.maximum(0.1 * (level - ceiling), 0)
                if (promised <= enough + negligible + 1e-14 * np.abs(level)).all():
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
