"""A Gram matrix with its blocks, and the calls of the kernels on it."""

from typing import NamedTuple

import numpy as np

from bpiree_dist.methods.working_set.quadratic.descent import ANCHORED, KEEP_FACTOR, SUPPORT_ONLY, descend
from bpiree_dist.methods.working_set.quadratic.state import STATE, VECTORS
from bpiree_dist.methods.working_set.quadratic.swaps import price
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.pointers import address
from bpiree_dist.penalties.compiled import CompiledPenalty

ROUNDS = 400  # each steps a block at most once, so that scans are a bounded number of steps apart
_LARGEST_FACTOR = 2000
_ROUGH_FROM = 500  # blocks in the support, beyond which products with H no longer come from the cache


class Term(NamedTuple):
    """Σ factor·penalty(‖block‖) at one λ. An infinite factor holds a block at zero."""

    penalty: CompiledPenalty
    lam: float
    factor: Floats
    """One for each block, or a row of them for each problem of a stack."""

    def value(self, sizes: Floats) -> Floats:
        return (self.penalty.value(sizes, self.lam) * np.where(sizes > 0, self.factor, 0.0)).sum(axis=-1)


class Moves(NamedTuple):
    """For each problem of a stack, moves that may lower F."""

    gains: Floats
    blocks: Indices
    """(problems, moves, 2): the block that leaves and the one that enters, or −1."""
    values: Floats
    """(problems, moves, width, largest block): those of the entering block."""


def padded(size: int) -> Floats:
    """A square array whose rows start on cache lines, and fall in different sets of the cache."""
    stride = (size + 7) // 8 * 8 | 8
    room = np.empty(size * stride + 8)
    return room[-address(room) // 8 % 8 :][: size * stride].reshape(size, stride)[:, :size]


def block_sizes(x: Floats, starts: Indices) -> Floats:
    """From (..., width, variables) to each block's 2-norm."""
    single = len(starts) > x.shape[-1]
    if single and x.shape[-2] == 1:
        return np.abs(x[..., 0, :])
    squares = np.einsum("...kj,...kj->...j", x, x)
    return np.sqrt(squares if single else np.add.reduceat(squares, starts[:-1], axis=-1))


class Quadratic:
    """One thread's means to minimise on one H. It keeps the support's factor from call to call."""

    def __init__(
        self, gram: Floats, starts: Indices, width: int, positive: bool, unsigned: int, records: bool = False
    ) -> None:
        self._settings = {"width": width, "positive": positive, "unsigned": unsigned}
        self._state, self._cholesky = np.zeros(1, STATE), np.empty((0, 0))
        self._lists, self._by_slot = np.empty((2, 0), np.int64), np.empty((4, 0))
        self._records, self.curvature = records, np.empty(0)
        self._rough, self._rounded = np.empty(0, np.float32), 0
        self.stepped: list[Indices] = []
        """The blocks that took a step of their own, in order, where these are recorded."""
        self.grow(gram, starts)

    def grow(self, gram: Floats, starts: Indices) -> None:
        """Take an H whose leading part is the present one."""
        size, blocks, state = len(gram), len(starts) - 1, self._state[0]
        self.gram, self.starts = gram, starts
        known = len(self.curvature)
        self.curvature = np.append(self.curvature, gram.diagonal()[starts[known:-1]])
        if size - starts[known] > blocks - known:
            self._bound_blocks(known)
        self._reach = 1.0 / np.sqrt(np.maximum(self.curvature, 1e-300))
        lists, by_slot = np.empty((2, size + 1), np.int64), np.zeros((4, size + 1))
        lists[:, : self._lists.shape[1]], by_slot[:, : self._by_slot.shape[1]] = self._lists, self._by_slot
        self._lists, self._by_slot = lists, by_slot
        if len(self._cholesky) < min(size, _LARGEST_FACTOR):
            old, factored = self._cholesky, state["factored"]
            self._cholesky = np.empty((min(size + size // 2 * (known > 0), _LARGEST_FACTOR) | 1,) * 2)
            self._cholesky[:factored, :factored] = old[:factored, :factored]
        entries = self._settings["width"] * size
        if entries == size and self._state["count"][0] > _ROUGH_FROM:
            self._round(gram)
        self._scratch = np.empty((VECTORS + 1) * entries + 8)
        self._trace = np.empty(2 * ROUNDS * blocks if self._records else 0, np.int64)
        listed, slotted, scratch, row = address(lists), address(by_slot), address(self._scratch), 8 * size + 8
        scratch += -scratch % 64
        self._state[0] = (
            *(address(gram), address(starts), address(self.curvature), 0, 0, scratch + 8 * VECTORS * entries),
            *(slotted, listed, listed + row, slotted + row, slotted + 2 * row),
            *(
                address(self._cholesky),
                slotted + 3 * row,
                address(self._rough) * (self._rounded == size),
                scratch,
                address(self._trace),
            ),
            *(size, gram.strides[0] // 8, self._settings["width"], blocks),
            *(self._settings["positive"], self._settings["unsigned"], state["count"], state["rank"]),
            *(state["factored"], len(self._cholesky), 0, len(self._trace), 0),
        )
        self._last: tuple[Term, Floats] | None = None

    def _round(self, gram: Floats) -> None:
        """The triangle follows the roots of the diagonal, and room for two vectors."""
        size, old, known = len(gram), self._rough, self._rounded
        self._rough, self._rounded = np.empty(4 * size + size * (size + 1) // 2, np.float32), size
        roots, triangle = self._rough[: 2 * size].view(np.float64), self._rough[4 * size :]
        roots[:] = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        triangle[: known * (known + 1) // 2], scales = old[4 * known :], 1.0 / roots
        for j in range(known, size):
            triangle[j * (j + 1) // 2 :][:j] = gram[j, :j] * scales[:j] * scales[j]

    def _bound_blocks(self, first: int) -> None:
        sizes = np.diff(self.starts)
        for size in np.unique(sizes[first:]).tolist():
            blocks = first + np.flatnonzero(sizes[first:] == size)
            members = self.starts[blocks, None] + np.arange(size)
            self.curvature[blocks] = np.linalg.eigvalsh(self.gram[members[:, :, None], members[:, None]])[
                :, -1
            ]

    def minimise(
        self,
        x: Floats,
        linear: Floats,
        term: Term,
        tolerance: Floats | float,
        anchored: bool = False,
        support_only: bool = False,
        keep_factor: bool = True,
    ) -> tuple[Floats, Array]:
        """Descend in place on a (problems, width, variables) stack. Returns F, and which came to rest.

        If `anchored`, the linear term is the gradient at x, and F means nothing.
        """
        if self._last is None or self._last[0] is not term:
            curvature = self.curvature if term.factor.ndim == 1 else np.tile(self.curvature, len(x))
            self._last = term, term.penalty.thresholds(term.lam, curvature, term.factor.ravel())
        arrays = (
            address(x),
            address(linear),
            address(term.factor),
            address(self._last[1]),
            address(self._reach),
        )
        flags = ANCHORED * anchored + SUPPORT_ONLY * support_only + KEEP_FACTOR * keep_factor
        numbers = np.empty((len(x), 3))
        numbers[:, 0], stride = tolerance, len(self.curvature) * (term.factor.ndim - 1)
        descend(self._state, term.penalty.handle, term.lam, arrays, stride, flags, ROUNDS, numbers)
        if self._records:
            self.stepped.append(self._trace[: self._state["steps"][0]].copy())
            self._state["steps"] = 0
        return numbers[:, 1], numbers[:, 2] > 0

    def price_moves(self, x: Floats, linear: Floats, term: Term, anchored: bool = False) -> Moves:
        problems, width, size = x.shape
        count = int(np.count_nonzero(block_sizes(x, self.starts), axis=1).max())
        largest = 1 if size == len(self.curvature) else int(np.diff(self.starts).max())
        shape = problems, 2 * count + 1
        moves = Moves(np.zeros(shape), np.full((*shape, 2), -1), np.zeros((*shape, width, largest)))
        room = np.empty((min(count * largest, size) + 2 * width + 5) * size)
        price(self._state, term.penalty.handle, term.lam, x, linear, term.factor, anchored, *moves, room)
        return moves
