"""Lower a nonconvex F by adding, dropping and swapping blocks, while the others are refitted."""

import numpy as np

from bpiree_dist.methods.working_set.least_squares import LeastSquares
from bpiree_dist.methods.working_set.moves import best_first, rank_keys, ranked, strongest
from bpiree_dist.methods.working_set.quadratic.problem import Moves, Term
from bpiree_dist.methods.working_set.solver import Iterate, Solver
from bpiree_dist.model.arrays import Array, Floats, Indices

_BUDGET = 4e7  # multiplications for rounds of swaps at one λ, beyond the first few
_FAILURES = 3  # trials that may fail in one round


def is_lower(trial: Iterate, point: Iterate, tolerance: Floats) -> Array:
    """By more than descents to this tolerance, or rounding, could account for."""
    return trial.objective < point.objective - 0.1 * tolerance**2 - 1e-13 * np.abs(point.objective)


def keep_lower(point: Iterate, trial: Iterate, tolerance: Floats) -> Iterate:
    lower = is_lower(trial, point, tolerance).nonzero()[0]
    return point.put(lower, trial.take(lower))


class TooLarge(Exception):
    """A neighbourhood's Gram matrix would exceed the budget."""


class Neighbourhood:
    """A point's support and its likeliest rivals, on which a descent or a trial is cheap."""

    def __init__(self, solver: Solver, x: Floats, term: Term, coherent: bool, also: Floats) -> None:
        """The support of `also` is taken in too."""
        self.solver, self.term, self._positions, self._size = solver, term, None, x.shape[2]
        if not isinstance(solver, LeastSquares) or (solver.alone and solver.columns.size > 320):
            groups = _rivals(solver, x, also, coherent)
            self._positions = solver.columns.members(groups)[0]
            factor = term.factor.reshape(-1, len(solver.columns.frame.norm))[:, groups].ravel()
            if (
                len(self._positions) * (1 if solver.shape.shared else solver.shape.width)
                > solver.shape.largest // 2
            ):
                raise TooLarge
            self.solver, self.term = solver.on(groups), term._replace(factor=factor)

    @property
    def is_whole(self) -> bool:
        return self._positions is None

    def narrow(self, x: Floats) -> Floats:
        return x if self._positions is None else x.take(self._positions, axis=2)

    def widen(self, x: Floats) -> Floats:
        whole = np.zeros((*x.shape[:2], self._size))
        whole[:, :, self._positions] = x
        return whole


def _rivals(solver: Solver, x: Floats, also: Floats, coherent: bool) -> Indices:
    """The support, the groups with the largest gradients, and those most like the support's columns."""
    columns, n = solver.columns, len(solver.datafit.weights)
    frame = columns.frame
    kept = np.logical_or.reduceat(x[0].any(axis=0), frame.starts[:-1]) | (frame.factor == 0)
    open_to, size = ~kept / np.maximum(frame.norm, 1e-300), np.count_nonzero(kept)
    count = 24 + size // 2 + int(min(64, 2e5 / (n + 10 * size) / (size + 2)))
    pulls = np.add.reduceat(np.square(solver.gradient(x)[0]).sum(axis=0), frame.starts[:-1])
    kept |= np.logical_or.reduceat(also[0].any(axis=0), frame.starts[:-1])
    kept[strongest(pulls * open_to, count)] = True
    if coherent and size * columns.size * n < 4 * _BUDGET:
        products = np.add.reduceat(
            np.square(solver.products(x[0].any(axis=0).nonzero()[0])), frame.starts[:-1], axis=1
        )
        likest = ranked(
            best_first(
                rank_keys(products * (open_to * ~kept), np.arange(len(kept))), max(2, count // max(size, 1))
            )
        )
        kept[likest[likest >= 0]] = True
    return kept.nonzero()[0]


def swap(solver: Solver, point: Iterate, term: Term, tolerance: float) -> Iterate:
    live, turn = np.arange(len(point.x)), 0
    while len(live):
        part, here, turn = solver.take(live), point.take(live), turn + 1
        before = here.objective.copy()
        here = _try_moves(part, here, part.price_moves(here.x, term), term, np.full(len(live), tolerance))
        gained = (here.objective < before).nonzero()[0]
        if not len(gained):
            break
        live, here = live[gained], here.take(gained)
        here = solver.take(live).descend(here.x, term, np.full(len(live), tolerance))
        point, sizes = point.put(live, here), np.count_nonzero(solver.sizes(here.x), axis=1)
        live = live[(turn - 2) * (2e6 + sizes**2 * solver.columns.size) < _BUDGET]
    return point


def _try_moves(solver: Solver, point: Iterate, moves: Moves, term: Term, tolerance: Floats) -> Iterate:
    """Each problem tries its moves, best first, until a few have failed."""
    order = (-moves.gains.astype(np.float32)).argsort(axis=1, kind="stable")
    chances, live = (
        _FAILURES + np.count_nonzero(moves.blocks[:, 1::2, 0] >= 0, axis=1) // 16,
        np.arange(len(order)),
    )
    for choice in order.T:
        live = live[(moves.gains[live, choice[live]] > 0) & (chances[live] > 0)]
        if not len(live):
            break
        x = point.x[live]
        valid = _apply(
            solver, x, moves.blocks[live, choice[live]], moves.values[live, choice[live]]
        ).nonzero()[0]
        if not len(trying := live[valid]):
            continue
        here = Iterate(x, point.objective[trying], point.at_rest)
        trial = solver.take(trying).descend(
            x if len(valid) == len(x) else x[valid], term, tolerance[trying], here.objective
        )
        lower = is_lower(trial, here, tolerance[trying])
        chances[trying] -= ~lower
        if lower.any():
            point = point.put(trying[lower], trial.take(lower.nonzero()[0]))
    return point


def _apply(solver: Solver, x: Floats, blocks: Indices, values: Floats) -> Array:
    """Make one move in each problem's x. Flags those that earlier moves have left possible."""
    starts, view, problems = (
        solver.columns.frame.starts,
        solver.shape.by_block(x),
        np.arange(len(x))[:, None, None],
    )
    tasks, groups = np.divmod(blocks, len(starts) - 1)
    members = np.minimum(starts[groups, None] + np.arange(values.shape[2]), starts[groups + 1, None] - 1)
    index = problems, np.maximum(tasks, 0)[:, :, None], slice(None), members
    held = view[index]  # (problems, leaving and entering, members, width)
    used, absent = held.any(axis=(2, 3)), blocks < 0
    last = (members[:, 1] - starts[groups[:, 1], None])[:, :, None]
    held[:, 0], held[:, 1] = (
        0.0,
        np.take_along_axis(values.swapaxes(1, 2), last, axis=1)
        if values.shape[2] > 1
        else values.swapaxes(1, 2),
    )
    problem, side = (~absent).nonzero()
    view[problem[:, None], tasks[problem, side, None], :, members[problem, side]] = held[problem, side]
    return (used[:, 0] | absent[:, 0]) & (~used[:, 1] | absent[:, 1])
