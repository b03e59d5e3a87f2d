"""The blocks of a working set on which prox-Newton has a Hessian: the support, and those about to enter."""

import math

import numpy as np

from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.methods.working_set.columns import Columns
from bpiree_dist.methods.working_set.hessian import Hessian, Shape
from bpiree_dist.methods.working_set.kept_gram import KeptGram
from bpiree_dist.methods.working_set.moves import strongest
from bpiree_dist.model.arrays import Array, Floats, Indices

_OVERHEAD = 2e6  # multiplications that BLAS does while Python takes one step
_BY_VECTOR = 8  # a product with one vector costs this much more than one with many, for each multiplication
_SHARED_FROM = 300  # variables, beyond which tasks that share their blocks make do with one Gram matrix
_CHEAP_HESSIAN = 1e9  # multiplications, up to which they keep their own in any case
_COSTLY = 5  # steps, for a new Hessian
_CROWD = 150  # so many newcomers are likely to draw in others, for which a further step is needed
_LARGEST_PART = 512  # variables, where the whole Hessian does not fit
_NEAR = 0.6  # of its threshold, below which a block seldom enters before the others have settled
_NONE = np.empty(0, np.int64)


class ActiveSet:
    def __init__(self, columns: Columns, shape: Shape, datafit: Datafit, kept: KeptGram | None) -> None:
        self._columns, self._shape, self._datafit, self._kept = columns, shape, datafit, kept
        self._groups, self._n = len(columns.frame.norm), len(datafit.weights)
        self._is_active = np.zeros(self._groups * (1 if shape.joined else shape.width), bool)
        self._members = np.diff(columns.frame.starts)
        self._form = shape
        """That of the present Hessian."""
        spare = max(8, min(48, int(math.sqrt(_OVERHEAD / self._n))))
        self._spare = spare if datafit.loss.quadratic else spare // 4
        self.parts: list[Hessian] = []
        self.watched = _NONE
        """While many blocks are coming in, the few others that may follow them."""
        self.curvature = 1.0
        """The mean second derivative of the loss, where the Hessian was taken."""
        self._z = self._weights = np.empty(0)
        self._overshot = False
        self._appended = 0
        """Blocks, since the parts were last cut."""
        self._size, self._age, self._damping, self._progress = 0, 0, 1e-9, 0.0

    @property
    def is_exact(self) -> bool:
        """Whether one step solves the problem on the active blocks."""
        return self._datafit.loss.quadratic and len(self.parts) == 1

    @property
    def is_stale(self) -> bool:
        return self._age > 0

    @property
    def checks_all(self) -> bool:
        """Whether the next gradient should be on all the working set, or on active and watched blocks."""
        is_cheap = _BY_VECTOR * (self._columns.size - self._size) * self._n < _OVERHEAD / 4
        return is_cheap or (self.is_exact and not len(self.watched))

    def leeway(self, newcomers: int) -> float:
        """The share of the largest move that a step may leave undone."""
        if not self.is_exact:
            return 0.02
        return 1e-3 if newcomers > _CROWD else 0.0

    def begin(self, z: Floats, needed: Array) -> None:
        """Make ready for a descent from z, in which these blocks take part."""
        self.watched = _NONE
        is_cheap = self._cost < 0.3 and not self._datafit.loss.quadratic
        if is_cheap and len(self.parts) == 1 and not self._is_idle(needed):
            self._age += z is not self._z
            self._add((needed & ~self._is_active).nonzero()[0])
        elif is_cheap or not len(self._weights):
            self._take_weights(z)
            self._is_active[:], self.parts, self._size = False, [], 0
            self._is_active[needed] = True  # their Hessian is built at the first step, with the newcomers'
        elif (missing := needed & ~self._is_active).any():
            self._add(missing.nonzero()[0])

    def newcomers(self, scores: Floats, sizes: Floats) -> Indices:
        """The blocks outside that would enter, and some runners-up."""
        scores = np.where(self._is_active[: len(scores)], 0.0, scores)
        if not (movers := int(np.count_nonzero(scores > 1.0))):
            return np.empty(0, np.int64)
        most = (used := int(np.count_nonzero(sizes))) // 2
        if self.is_exact:  # of linked movers only one may enter, and the others' rows would last
            most = min(most, 100 + used // 8)
        count = min(movers + movers // 2, self._spare + most) + self._spare
        return np.sort(strongest(scores, count))

    def update(self, z: Floats, needed: Array, scores: Floats, newcomers: Indices, progress: float) -> bool:
        """Before a step: take in the newcomers, on a new Hessian where that pays. Returns whether it is new.

        It pays if it costs no more than the steps that the old one is slowing, or if most of that is idle.
        """
        quadratic, cost, used = self._datafit.loss.quadratic, self._cost, int(np.count_nonzero(needed))
        if cost > _COSTLY:  # one slow step, or one that follows a newcomer, says little of the Hessian
            progress, self._progress = min(progress, self._progress), 0.0 if len(newcomers) else progress
        blame = 9 if len(self.parts) == 1 else 0.5  # parts are slow however fresh they are
        slow = cost < 0.3 or (progress > 0.03 and cost < blame * self._age * max(progress, 0.1))
        slow, self._overshot = slow or self._overshot, False
        self._appended += len(newcomers)
        idle = len(newcomers) and (self._is_idle(needed) or self._is_scattered)
        if renews := not self.parts or idle or (self._age and slow and not quadratic):
            if self._age:
                self._take_weights(z)
            if len(self.parts) == 1 and cost < 0.3 and not idle:  # choosing anew would be the larger cost
                self.parts[0].move_to(z, self._weights)
                self._add(newcomers)
                return True
            kept = needed.copy()
            if self.parts:
                kept[strongest(scores * (self._is_active & (scores > 0.8)), self._spare + used // 4)] = True
            kept[newcomers] = True
            self._is_active[:], self.parts, self._size, self._appended = False, [], 0, 0
            self._add(kept.nonzero()[0])
        else:
            self._add(newcomers)
        self.watched = _NONE
        if self.is_exact and len(newcomers) > 2 * self._spare:
            near = ((scores > _NEAR) & ~self._is_active).nonzero()[0]
            self.watched = near if len(near) + self._size < 0.6 * self._columns.size else _NONE
        return bool(renews)

    def note_step(self, length: float) -> None:
        """Damping grows where the line search had to come far back, and then the Hessian is renewed."""
        self._age += not self._datafit.loss.quadratic
        if length > 0.2:
            self._damping = max(self._damping / 5, 1e-14)
        else:
            self._overshot = True
            self._damping = min(1.0, max(self._damping, 1e-6) / max(length, 1e-3))

    def damp(self) -> bool:
        """Where the loss is flat, the quadratic's moves may look too small. Returns whether to retry."""
        if self._datafit.loss.quadratic or self._damping >= 1e-2:
            return False
        self._damping, self._age, self.parts = 1e-2, 1, []
        return True

    def on_all_blocks(self, z: Floats) -> Hessian:
        hessian = Hessian(self._columns, self._shape, self._datafit, z, self._second_derivatives(z)[0])
        hessian.add(np.arange(len(self._is_active)))
        return hessian

    def _is_idle(self, needed: Array) -> bool:
        return bool(np.count_nonzero(self._is_active) > 2 * np.count_nonzero(needed) + 4 * self._spare)

    @property
    def _is_scattered(self) -> bool:
        """Neighbouring columns are often alike, and parts converge slowly once many lie apart."""
        return len(self.parts) > 1 and self._appended > 2 * self._spare

    @property
    def _cost(self) -> float:
        """Of a new Hessian, in steps."""
        squares = self._size**2 / max(len(self.parts), 1)
        return squares * self._n / 2 / (_OVERHEAD + 2 * _BY_VECTOR * self._size * self._n)

    def _take_weights(self, z: Floats) -> None:
        self._z, (self._weights, self.curvature), self._age = z, self._second_derivatives(z), 0

    def _second_derivatives(self, z: Floats) -> tuple[Floats, float]:
        """Damped, since where the loss is flat or concave the quadratic would have no minimum."""
        weights = self._datafit.weights
        if self._datafit.loss.quadratic:
            return weights[None], 1.0
        bends = np.maximum(self._datafit.hessian_diagonal(z), 0.0)
        mean = float(bends.sum() / len(bends) / weights.sum())
        bound = self._datafit.loss.curvature or max(mean, 1e-100)
        return bends + self._damping * bound * weights, max(mean, 1e-3 * bound)

    def _add(self, blocks: Indices) -> None:
        if not len(blocks):
            return
        if self._columns.lead and not self._shape.joined:  # intercepts must come first
            blocks = blocks[np.argsort(blocks % self._groups > 0, kind="stable")]
        self._is_active[blocks] = True
        shape, sizes = self._shape, self._members[blocks % self._groups]
        self._form, largest = self._form if self.parts else shape, shape.largest
        if shape.joined and not self._form.shared:
            if self._size + shape.width * sizes.sum() <= min(
                max(_SHARED_FROM, (_CHEAP_HESSIAN / self._n) ** 0.5), largest
            ):
                sizes = sizes * shape.width
            else:
                blocks, self._form = self._is_active.nonzero()[0], shape._replace(shared=True)
                sizes, self.parts, self._size = self._members[blocks], [], 0
        self._size += int(sizes.sum())
        if self._size <= largest:
            self.parts = self.parts or [self._new_part()]
            return self.parts[0].add(blocks)
        largest = max(8, min(_LARGEST_PART, shape.room // (32 * self._size)))  # so that all parts fit
        if any(len(part.positions) > 2 * largest + sizes.max() for part in self.parts):
            self.parts, self._size = [], 0
            return self._add(self._is_active.nonzero()[0])
        while len(blocks):
            if not self.parts or len(self.parts[-1].positions) >= largest:
                self.parts.append(self._new_part())
            count = max(1, int(sizes.cumsum().searchsorted(largest - len(self.parts[-1].positions), "right")))
            self.parts[-1].add(blocks[:count])
            blocks, sizes = blocks[count:], sizes[count:]

    def _new_part(self) -> Hessian:
        return Hessian(self._columns, self._form, self._datafit, self._z, self._weights, self._kept)
