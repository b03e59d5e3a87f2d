"""The worker's part of a step: the gradient, the weights and the prox on some of a block's columns."""

from functools import reduce
from operator import add
from typing import NamedTuple

from bpiree_dist.errors import InputError
from bpiree_dist.methods.blockwise.columns import Columns, Reader
from bpiree_dist.methods.blockwise.penalty_term import PenaltyTerm
from bpiree_dist.methods.blockwise.prox import descend
from bpiree_dist.methods.blockwise.state import PartState
from bpiree_dist.methods.blockwise.tables import Table
from bpiree_dist.model.arrays import Floats
from bpiree_dist.runtime.base import Workspace


class Request(NamedTuple):
    """What all the parts of a block share in one step."""

    penalty: PenaltyTerm
    slopes: Floats
    """∇f in z, at x̂."""
    alpha: float
    beta: float
    packed: bool
    """Whether tables hold only their nonzeros. It has no effect on any number."""
    room: int
    """The bytes that the coordinator has left for a new state."""


class Update(NamedTuple):
    state: PartState
    change: Floats
    """A_j(x⁺ − x), which the coordinator adds to the residual."""
    penalty_rise: float
    """With ε as it was before the step."""
    squared_distance: float
    """‖x⁺ − x̂‖², for backtracking."""


def step_part(
    workspace: Workspace, request: Request, job: tuple[Columns, PartState] | int
) -> tuple[Update | None, int]:
    """x⁺ = prox of α·w·g at x̂ − α·∇f(x̂). A job that is a chunk's number only asks for it to be read ahead.

    The prox separates over columns, so one pass, a piece at a time, gives both x⁺ and A_j(x⁺ − x).
    """
    if isinstance(job, int):
        workspace.problem.matrix.prefetch(job)
        return None, 0
    (columns, old), (penalty, slopes, alpha, beta, packed, room) = job, request
    reader = Reader(workspace, columns)
    xs, moves, smoothings = [], [], []
    level = sharpened_level = size = moved = distance = 0.0
    nonzeros, nbytes, change = 0, 0, slopes[:0]
    for piece, values in reader:
        rows, row = piece.rows, piece.rows.start
        x, smoothing = old.x.rows(rows), old.smoothing and old.smoothing.rows(rows)

        weights = penalty.weights(x, smoothing) if old.weights is None else old.weights  # at x, not at x̂
        gradient = piece.correlate(values, slopes)
        x, move, sums = descend(penalty, piece, x, old.move.rows(rows), beta, alpha, gradient, weights)
        image = piece.combine(values, move)
        smoothing, before, after, next_weights = penalty.settle(x, smoothing, piece.factor)

        change = change + image if row else image
        level, sharpened_level = level + before, sharpened_level + after
        size, moved, distance, nonzeros = (
            size + sums[0],
            moved + sums[1],
            distance + sums[2],
            nonzeros + sums[3],
        )
        xs.append(Table.of(x, row, packed))
        moves.append(Table.of(move, row, packed))
        if smoothing is not None:
            smoothings.append(Table.of(smoothing, row, packed, penalty.eps0**2))
        if packed:
            nbytes += sum(tables[-1].nbytes for tables in (xs, moves, smoothings) if tables)
            check_room(room - nbytes)
    state = PartState(
        Table.join(xs),
        Table.join(moves),
        Table.join(smoothings) if smoothings else None,
        sharpened_level,
        size,
        moved,
        nonzeros,
        old.steps + 1,
        nbytes,
        None if packed or len(xs) > 1 else next_weights,
    )
    return Update(state, change, level - old.penalty, distance), reader.bytes_read


def image_part(workspace: Workspace, _: None, job: tuple[Columns, Table]) -> tuple[Floats, int]:
    """A_j·x, summed in the order that `step_part` uses."""
    columns, x = job
    reader = Reader(workspace, columns)
    image = reduce(add, (piece.combine(values, x.rows(piece.rows)) for piece, values in reader))
    return image, reader.bytes_read


def check_room(bytes_left: int) -> None:
    if bytes_left < 0:
        raise InputError(
            "the iterate has become too dense for the memory budget, as this method's early iterates often "
            "do: raise memory or lam, solve fewer tasks at a time, or use the default method"
        )
