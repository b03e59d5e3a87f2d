"""A Gram matrix with its blocks, and the calls of the kernels on it."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bpiree_dist.methods.working_set.quadratic.descent import ANCHORED, KEEP_FACTOR, ROUNDS, descend
from bpiree_dist.methods.working_set.quadratic.rough import RoughGram
from bpiree_dist.methods.working_set.quadratic.stacks import run_on_stack
from bpiree_dist.methods.working_set.quadratic.state import LASTING, STATE, VECTORS
from bpiree_dist.methods.working_set.quadratic.swaps import room_for, swap
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.block import Parallel, in_turn
from bpiree_dist.model.pointers import address
from bpiree_dist.penalties.compiled import CompiledPenalty

LARGEST_FACTOR = 2000  # variables
_ROUGH_FROM = 500  # variables in the support, beyond which products with H no longer come from the cache


class Term(NamedTuple):
    """Σ factor·penalty(‖block‖) at one λ. An infinite factor holds a block at zero."""

    penalty: CompiledPenalty
    lam: float
    factor: Floats
    """One for each block, or a row of them for each problem of a stack."""

    def value(self, sizes: Floats) -> Floats:
        return self.penalty.total(sizes, self.lam, self.factor)


def padded(size: int, rows: int | None = None) -> Floats:
    """Square by default. Its rows start on cache lines, and fall in different sets of the cache."""
    stride, rows = (size + 7) // 8 * 8 | 8, size if rows is None else rows
    room = np.empty(rows * stride + 8)
    return room[-address(room) // 8 % 8 :][: rows * stride].reshape(rows, stride)[:, :size]


def block_sizes(x: Floats, starts: Indices) -> Floats:
    """From (..., width, variables) to each block's 2-norm."""
    single = len(starts) > x.shape[-1]
    if single and x.shape[-2] == 1:
        return np.abs(x[..., 0, :])
    squares = np.einsum("...kj,...kj->...j", x, x)
    return np.sqrt(squares if single else np.add.reduceat(squares, starts[:-1], axis=-1))


class Quadratic:
    """One thread's means to minimise on one H. It keeps the support's factor from call to call."""

    _largest_factor = LARGEST_FACTOR

    def __init__(
        self,
        gram: Floats,
        starts: Indices,
        width: int,
        positive: bool,
        unsigned: int,
        records: bool = False,
        parallel: Parallel = in_turn,
    ) -> None:
        self._parallel = parallel
        self._settings = {"width": width, "positive": positive, "unsigned": unsigned}
        self._state, self._cholesky = np.zeros(1, STATE), np.empty((0, 0))
        self._lists, self._by_slot = np.empty((2, 0), np.int64), np.empty((5, 0))
        self._records, self.curvature = records, np.empty(0)
        self._rough: RoughGram | None = None
        self._swap_room = np.empty(0)
        self.stepped: list[Indices] = []
        """The blocks that took a step of their own, in order, where these are recorded."""
        self.grow(gram, starts)

    def grow(self, gram: Floats, starts: Indices) -> None:
        """Take an H whose leading part is the present one."""
        size, blocks, state = gram.shape[1], len(starts) - 1, self._state[0]
        self.gram, self.starts = gram, starts
        known, self._is_entrywise = len(self.curvature), self._settings["width"] * size == blocks
        self._places, self._norms = self._rows_of(gram)
        self.curvature = np.concatenate([self.curvature, self._norms[starts[known:-1]]])
        if size - starts[known] > blocks - known:
            self._bound_blocks(known)
        self._reach = 1.0 / np.sqrt(np.maximum(self.curvature, 1e-300))
        lists, by_slot = np.empty((2, size + 1), np.int64), np.zeros((5, size + 1))
        lists[:, : self._lists.shape[1]], by_slot[:, : self._by_slot.shape[1]] = self._lists, self._by_slot
        self._lists, self._by_slot = lists, by_slot
        if len(self._cholesky) < min(size, self._largest_factor):
            old, factored = self._cholesky, state["factored"]
            self._cholesky = np.empty((min(size + size // 2 * (known > 0), self._largest_factor) | 1,) * 2)
            self._cholesky[:factored, :factored] = old[:factored, :factored]
        entries = self._settings["width"] * size
        self._scratch = np.empty((VECTORS + 1) * entries + 8)
        self._trace = np.empty(2 * ROUNDS * blocks if self._records else 0, np.int64)
        listed, slotted, scratch, row = address(lists), address(by_slot), address(self._scratch), 8 * size + 8
        scratch += -scratch % 64
        self._state.view(np.int64)[:LASTING] = (
            *map(address, (gram, self._places, self._norms, starts, self.curvature, self._reach)),
            scratch + 8 * VECTORS * entries,
            *(slotted, listed, listed + row, slotted + row, slotted + 2 * row, slotted + 4 * row),
            *(address(self._cholesky), slotted + 3 * row),
            self._rough.follow(gram) if self._rough else 0,
            *(scratch, address(self._trace) if self._records else 0),
            *(size, gram.strides[0] // 8, self._settings["width"], blocks),
            *(self._settings["positive"], self._settings["unsigned"], state["count"], state["rank"]),
            *(state["factored"], len(self._cholesky), 0, len(self._trace)),
        )
        self._last: tuple[Term, Floats] | None = None

    def renew(self) -> None:
        """The same H has been filled anew."""
        self._norms[:] = self.gram.diagonal()
        self.curvature[:] = self._norms[self.starts[:-1]]
        if len(self._norms) > len(self.curvature):
            self._bound_blocks(0)
        self._reach[:] = 1.0 / np.sqrt(np.maximum(self.curvature, 1e-300))
        state, self._last, self._rough = self._state[0], None, None
        state["factored"] = state["rough"] = 0

    def _rows_of(self, gram: Floats) -> tuple[Indices, Floats]:
        """Where each variable's row lies, and the diagonal."""
        return np.arange(len(gram)), gram.diagonal().copy()

    def _bound_blocks(self, first: int) -> None:
        sizes = np.diff(self.starts)
        for size in np.unique(sizes[first:]).tolist():
            blocks = first + np.flatnonzero(sizes[first:] == size)
            members = self.starts[blocks, None] + np.arange(size)
            own = self.gram[members[:, :, None], members[:, None]]
            self.curvature[blocks] = np.linalg.eigvalsh(own)[:, -1]

    def minimise(
        self,
        x: Floats,
        linear: Floats,
        term: Term,
        tolerance: Floats | float,
        anchored: bool = False,
        keep_factor: bool = True,
        swaps: bool = False,
    ) -> tuple[Floats, Array]:
        """Descend in place on a (problems, width, variables) stack. Returns F, and which came to rest.

        If `anchored`, the linear term is the gradient at x, and F means nothing.
        """
        if self._last is None or self._last[0] is not term:
            curvature = self.curvature if term.factor.ndim == 1 else np.tile(self.curvature, len(x))
            self._last = term, term.penalty.thresholds(term.lam, curvature, term.factor.ravel())
        if keep_factor and not self._rough and self._is_large(x):
            self._rough = RoughGram(self._parallel)
            self._state["rough"] = self._rough.follow(self.gram)
        flags = ANCHORED * anchored + KEEP_FACTOR * keep_factor
        numbers, routine = np.empty((len(x), 3)), swap if swaps else descend
        if swaps:
            self._prepare_swaps(x)
        numbers[:, 0] = tolerance
        given = term.penalty.handle, term.lam, x, linear, term.factor.ravel(), self._last[1]
        run = partial(run_on_stack, self._state, routine.address(self._is_entrywise), flags, *given, numbers)
        if self._rough:
            self._rough.share(run, self._state)
        else:
            run()
        if self._records:
            self.stepped.append(self._trace[: self._state["steps"][0]].copy())
            self._state["steps"] = 0
        return numbers[:, 1], numbers[:, 2] > 0

    def _is_large(self, x: Floats) -> bool:
        """Of one problem with one row, on a whole H."""
        is_whole = x.size == len(self.gram) and not self._state["make_rows"][0]
        return x.size > _ROUGH_FROM and is_whole and int(np.count_nonzero(x)) > _ROUGH_FROM

    def propose_swaps(self, x: Floats, gradient: Floats, term: Term, tolerance: float, most: int) -> Floats:
        """For one problem that H only approximates: where the likeliest swaps would lead, best first."""
        proposals, state = np.empty((most, *x.shape[1:])), self._state[0]
        state["proposals"], state["most_proposals"] = address(proposals), most
        self.minimise(x, gradient - x @ self.gram, term, tolerance, swaps=True)
        count, state["most_proposals"] = state["most_proposals"], 0
        return proposals[:count]

    def _prepare_swaps(self, x: Floats) -> None:
        """The room would hold a support of all the rows. What is never written takes no memory."""
        (_, width, size), state = x.shape, self._state[0]
        block = 1 if size == len(self.curvature) else int(np.diff(self.starts).max())
        if len(self._swap_room) < (needed := room_for(len(self.gram), size, width, block)):
            self._swap_room = np.empty(needed)
            state["room"] = address(self._swap_room)
        state["descend"], state["largest_block"] = descend.address(self._is_entrywise), block
