"""The worker's part: one extrapolated, reweighted prox step on one block (the paper's Section 3)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bpiree_dist.arrays import Floats
from bpiree_dist.errors import InputError
from bpiree_dist.methods.blockwise.columns import ColumnBlock, Reader
from bpiree_dist.methods.blockwise.extrapolation import StepRule
from bpiree_dist.methods.blockwise.loss_term import LossTerm, no_step_found
from bpiree_dist.methods.blockwise.penalty_term import PenaltyTerm
from bpiree_dist.methods.blockwise.state import BlockState
from bpiree_dist.methods.blockwise.tables import Table
from bpiree_dist.runtime.base import Workspace


@dataclass(frozen=True)
class Setting:
    """What stays the same for a whole run."""

    loss: LossTerm
    penalty: PenaltyTerm
    rule: StepRule
    blocks: int
    packed: bool
    """Whether tables hold only their nonzeros. It has no effect on any number."""


class Order(NamedTuple):
    """The coordinator's request for a step on one block."""

    number: int
    block: ColumnBlock
    norm: float
    """‖A_j‖₂², so that L = curvature·norm."""
    state: BlockState
    room: int
    """The bytes that the coordinator has left for the block's new state."""
    next_chunk: int | None = None


class Update(NamedTuple):
    state: BlockState
    change: Floats
    """A_j(x⁺ − x), which the coordinator adds to the residual."""
    beta: float
    penalty_rise: float
    """With ε as it was before the step."""


def step(
    workspace: Workspace, setting: Setting, z: Floats, f: float, order: Order
) -> tuple[Update, float, int]:
    """Step one block from the predictions z, where the loss is f. Returns the update, the new f and the bytes read."""
    reader = Reader(workspace.problem.matrix, order.block, order.next_chunk)
    momentum = None
    if setting.rule.extrapolation != "none" and order.state.squared_move > 0:
        momentum = _last_change(workspace, reader, order)
    update = _search(reader, setting, z, order, momentum)
    f_new = setting.loss.value(z + update.change)
    if update.beta and setting.rule.redo and f_new + update.penalty_rise > f:  # F rose: again, with β = 0
        update = _search(reader, setting, z, order, None)
        f_new = setting.loss.value(z + update.change)
    if setting.rule.extrapolation != "none" and setting.blocks * z.nbytes <= workspace.cache_memory:
        workspace.cache["change", order.number] = update.state.steps, update.change
    return update, f_new, reader.bytes_read


def _search(reader: Reader, setting: Setting, z: Floats, order: Order, momentum: Floats | None) -> Update:
    """The step at the loss's own L or, where that is not known, at the first trial L that majorises f."""
    loss, state = setting.loss, order.state
    for curvature in loss.trial_curvatures(state.curvature):
        beta, z_hat = 0.0, z
        if momentum is not None:
            beta = setting.rule.beta(state.t, state.curvature, curvature)
            z_hat = z + beta * momentum
        if loss.curvature is None and beta and not math.isfinite(loss.value(z_hat)):
            return _search(reader, setting, z, order, None)
        update, distance = prox_step(reader, setting, order, loss.gradient(z_hat), beta, curvature)
        if loss.curvature is not None:
            return update
        if distance == 0:  # such a step says nothing of the curvature, which must not drift to zero
            return update._replace(state=update.state._replace(curvature=max(curvature, state.curvature)))
        if loss.is_majorised(z_hat, z + update.change, curvature * order.norm * distance):
            return update
    raise no_step_found()


def prox_step(
    reader: Reader, setting: Setting, order: Order, slopes: Floats, beta: float, curvature: float
) -> tuple[Update, float]:
    """x⁺ = prox of α·w·g at x̂ − α·∇f(x̂), where `slopes` is ∇f in z at x̂. Also returns ‖x⁺ − x̂‖² for backtracking.

    The prox separates over columns, so one pass over the block gives both x⁺ and A_j(x⁺ − x).
    """
    state, penalty = order.state, setting.penalty
    alpha = 1.0 / (setting.rule.gamma * curvature * order.norm)
    built = _Builder(setting, order)
    distance = 0.0
    for piece, values in reader:
        x = state.x.rows(piece.rows)
        eps = state.eps.rows(piece.rows) if state.eps else None

        x_hat = x + beta * state.move.rows(piece.rows) if beta else x
        weights = penalty.weights(x, eps, piece.factor, alpha)  # at x, not at x̂
        x_new = penalty.prox(x_hat - alpha * piece.correlate(values, slopes), weights)

        if piece.stretch is not None:
            x_new = np.where(piece.stretch[:, None] == 0, 0.0, x_new)
        if setting.loss.curvature is None:
            distance += float(np.sum((x_new - x_hat) ** 2))
        move = x_new - x
        built.add(piece.rows.start, x_new, move, eps, piece.factor, piece.combine(values, move))
    return built.update(beta, curvature), distance


def _last_change(workspace: Workspace, reader: Reader, order: Order) -> Floats:
    """A_j(x − x_prev). The block's last step computed just this, so its worker may still have it."""
    steps, change = workspace.cache.get(("change", order.number), (None, None))
    return change if steps == order.state.steps else reader.image(order.state.move.rows)


class _Builder:
    """Gathers a block's new state from its pieces."""

    def __init__(self, setting: Setting, order: Order) -> None:
        self._setting, self._order = setting, order
        self._x: list[Table] = []
        self._move: list[Table] = []
        self._eps: list[Table] = []
        self._penalty = self._sharpened_penalty = self._squared_norm = self._squared_move = 0.0
        self._nonzeros = self._nbytes = 0

    def add(
        self, row: int, x: Floats, move: Floats, eps: Floats | None, factor: Floats | None, change: Floats
    ) -> None:
        penalty, packed = self._setting.penalty, self._setting.packed
        self._change: Floats = self._change + change if row else change
        self._x.append(Table.of(x, row, packed))
        self._move.append(Table.of(move, row, packed))
        self._squared_norm += float(np.vdot(x, x))
        self._squared_move += float(np.vdot(move, move))
        self._nonzeros += int(np.count_nonzero(x != 0))
        self._penalty += penalty.total(x, eps, factor)
        if eps is not None:
            eps = penalty.sharpen(x, eps)
            self._eps.append(Table.of(eps, row, packed, penalty.eps0))
            self._sharpened_penalty += penalty.total(x, eps, factor)
        if packed:
            self._nbytes += sum(tables[-1].nbytes for tables in (self._x, self._move, self._eps) if tables)
            if self._nbytes > self._order.room:
                raise InputError(
                    "the iterate has become too dense for the memory budget, as this method's early iterates often "
                    "do: raise memory or lam, solve fewer tasks at a time, or use the default method"
                )

    def update(self, beta: float, curvature: float) -> Update:
        old = self._order.state
        state = BlockState(
            Table.join(self._x),
            Table.join(self._move),
            Table.join(self._eps) if self._eps else None,
            self._sharpened_penalty if self._eps else self._penalty,
            self._squared_norm,
            self._squared_move,
            self._nonzeros,
            old.steps + 1,
            self._setting.rule.t_after(old.t, old.steps + 1),
            curvature,
        )
        return Update(state, self._change, beta, self._penalty - old.penalty)
