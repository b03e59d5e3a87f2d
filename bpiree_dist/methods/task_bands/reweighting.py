"""The subproblem: bring the sizes of a working set's rows to rest.

    repeat
        solve each task's ridge regression at these sizes, band by band, and sum up F and each group's move
        if the largest move is a jump, take the jumps: all of them, or half, and so on down to that one
        otherwise take Newton's step towards sizes that the regressions give back, damped until F falls

Fully damped, that step takes the sizes that the regressions gave, which never raises F. Nor does one jump.
"""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bpiree_dist.methods.task_bands.columns import WorkingColumns
from bpiree_dist.methods.task_bands.moves import Moves, Standing, Tolerance, best_moves, charges
from bpiree_dist.methods.task_bands.ridge import Ridge, ridge_weights
from bpiree_dist.methods.task_bands.tasks import Tasks, rotated
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.spill import Kept, Spill

_ACCURACY = 0.1  # of the tolerance, so that the scan's own rounding passes it
_MOST_STEPS = 200  # so that scans are a bounded number of steps apart
_DAMPINGS = (1e-10, 1e-6, 1e-4, 1e-3, 1e-2, 0.1, 0.3, 1.0)
_ROUNDING = 1e-14  # the share of F's terms within which a fall cannot be told from a rise
_NUDGE = 1e-6  # of a size, over which its weight's derivative is taken


class Trial(NamedTuple):
    """What the regressions give at some sizes."""

    sizes: Floats
    objective: float
    """Less the loss at X = 0."""
    rounding: float
    optimality: float
    standing: Standing
    moves: Moves
    sensitivity: Floats
    """As `Ridge` gives it, by group."""

    def beats(self, other: Trial) -> bool:
        if abs(self.objective - other.objective) <= other.rounding:
            return self.optimality < other.optimality
        return self.objective < other.objective


class Subproblem:
    """Holds the responses' products with the columns: rotated into a square, or else in `spill`."""

    def __init__(
        self, columns: WorkingColumns, tasks: Tasks, lam: float, tolerance: Tolerance, spill: Spill
    ) -> None:
        self.columns = columns
        self.lam = lam
        self._tolerance = tolerance._replace(tol=_ACCURACY * tolerance.tol)
        products = map(columns.correlate, tasks.bands(len(columns)))
        self._products: list[Kept]
        if tasks.may_rotate:
            self._products = [rotated(products, len(columns), len(columns))]
        else:
            self._products = [spill.keep(band) for band in products]

    def settle(self, now: Trial) -> Trial:
        for _ in range(_MOST_STEPS):
            if now.optimality <= self._tolerance.tol:
                break
            steps = [self._jumps(now), self._newton_steps(now)]
            if not now.moves.is_jump[now.moves.lengths.argmax()]:
                steps.reverse()
            for trial in map(self.evaluate, chain(*steps)):
                if trial.beats(now):
                    now = trial
                    break
            else:
                break
        return now

    def evaluate(self, sizes: Floats) -> Trial:
        columns = self.columns
        problem = columns.problem
        ridge = Ridge(columns, sizes, self.lam)
        standing = Standing.before_any_task(columns, ridge.weights)
        among_active = np.zeros((len(ridge.active), len(ridge.active)))
        fall = 0.0
        for band in self._products:
            products = np.asarray(band)
            x = ridge.solve(products)
            pulls = products - x[:, ridge.active] @ columns.gram[ridge.active]
            standing.add(columns, x, pulls)
            among_active += ridge.sensitivity(x)
            fall += 0.5 * float(np.vdot(x, products) + np.vdot(x, pulls))
        sensitivity = np.zeros((len(sizes), len(sizes)))
        owners = columns.by_column(np.arange(len(sizes)))[ridge.active]
        np.add.at(sensitivity, np.ix_(owners, owners), among_active)
        charge = float(charges(problem, self.lam, standing.factor, standing.sizes).sum())
        rounding = _ROUNDING * (abs(fall) + charge + float(standing.norm @ standing.squares))
        moves = best_moves(problem, self.lam, standing, self._tolerance.scale)
        optimality = self._tolerance.optimality(problem, self.lam, standing, moves.lengths)
        return Trial(sizes, charge - fall, rounding, optimality, standing, moves, sensitivity)

    def _jumps(self, now: Trial) -> Iterator[Floats]:
        """Jumps that each pay alone may not pay together."""
        jumping = np.flatnonzero(now.moves.is_jump)
        jumping = jumping[np.argsort(-now.moves.lengths[jumping], kind="stable")]
        while len(jumping):
            sizes = now.standing.sizes
            sizes[jumping] = now.moves.sizes[jumping]
            yield sizes
            jumping = jumping[: len(jumping) // 2]

    def _newton_steps(self, now: Trial) -> Iterator[Floats]:
        """On size/given − 1 = 0, which for one row of a lasso is linear. Each is more damped."""
        used = np.flatnonzero((now.standing.squares > 0) & (now.standing.factor > 0))
        if not len(used):
            return
        sizes = now.sizes[used]
        given = now.standing.sizes[used]
        nudged = ridge_weights(self.columns, now.sizes * (1.0 + _NUDGE), self.lam)
        # How fast each weight falls as its size grows, and each given size grows as the weights fall.
        falls = (
            np.maximum(now.standing.ridge - nudged, 0.0)[used] / self.columns.largest_norm / (_NUDGE * sizes)
        )
        rises = sizes / given**2
        sensitivity = now.sensitivity[np.ix_(used, used)]
        for damping in _DAMPINGS:
            if _is_bowl(sensitivity, (1.0 - damping) * falls * rises):
                jacobian = -(1.0 - damping) * rises[:, None] * sensitivity * falls
                jacobian[np.diag_indices(len(used))] += 1.0
                stepped = np.zeros(len(now.sizes))
                stepped[used] = _step_within_bounds(jacobian, given - sizes, sizes)
                del jacobian  # before the regressions need the room
                yield stepped


def _is_bowl(sensitivity: Floats, couplings: Floats) -> bool:
    """Whether Newton's model has a minimum, rather than a saddle that its step would head for."""
    roots = np.sqrt(couplings)
    hessian = -roots[:, None] * sensitivity * roots
    hessian[np.diag_indices(len(roots))] += 1.0
    return not scipy.linalg.lapack.dpotrf(hessian.T, overwrite_a=True)[1]


def _step_within_bounds(jacobian: Floats, gaps: Floats, sizes: Floats) -> Floats:
    """The sizes after a step. Those that would pass zero are pinned there, and the rest solved again."""
    is_free = np.ones(len(sizes), bool)
    while True:
        stepped = np.zeros(len(sizes))
        targets = gaps + jacobian @ (sizes * ~is_free)
        step = np.linalg.solve(jacobian[np.ix_(is_free, is_free)], targets[is_free])
        stepped[is_free] = sizes[is_free] + step
        if not (stepped < 0).any():
            return stepped
        is_free = stepped > 0
