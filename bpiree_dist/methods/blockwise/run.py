"""The coordinator's bookkeeping: the start, the sweeps, the snapshots and the answer."""

import math
from abc import abstractmethod
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bpiree_dist.errors import InputError
from bpiree_dist.methods.base import Report, Run, Snapshot, Solution
from bpiree_dist.methods.blockwise.audit import audit, is_unbounded
from bpiree_dist.methods.blockwise.budget import Budget
from bpiree_dist.methods.blockwise.columns import Columns
from bpiree_dist.methods.blockwise.design import Design
from bpiree_dist.methods.blockwise.loss_term import LossTerm, no_step_found
from bpiree_dist.methods.blockwise.penalty_term import PenaltyTerm
from bpiree_dist.methods.blockwise.state import PartState, load_states, save_states
from bpiree_dist.methods.blockwise.step import Request, check_room, image_part, step_part
from bpiree_dist.methods.blockwise.stopping import Period
from bpiree_dist.methods.blockwise.tables import Table
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.problem import Goal, Problem
from bpiree_dist.model.response import Response
from bpiree_dist.model.status import Status
from bpiree_dist.penalties.base import is_shipped
from bpiree_dist.runtime.base import Runtime

_DEFAULT_TOL = 1e-4  # the paper's
_DEFAULT_MAX_SWEEPS = 10_000
_STEPS_KEPT = 50_000


class Step(NamedTuple):
    """One row of `result.steps`."""

    block: int
    beta: float
    """0 where the step was done again."""
    lipschitz: float
    squared_move: float
    objective: float
    """F after the step; the smoothed F under BPIREe-ℓp."""


class Trial(NamedTuple):
    """A step that has been computed and not yet accepted."""

    beta: float
    curvature: float
    states: list[PartState]
    change: Floats
    z: Floats
    f: float
    rise: float
    """Of F, with ε as it was before the step."""
    squared_distance: float


class BlockRun(Run):
    """Owns z = AX + intercept (for most losses less B: the residual), and the state of each block's parts."""

    steps: deque[Step]
    curvatures: list[float]
    """L/‖A_j‖₂² at each block's last step, and lastly the intercept's."""

    def __init__(
        self,
        problem: Problem,
        response: Response,
        goal: Goal,
        runtime: Runtime,
        blocks: list[list[Indices]],
        eps0: float,
        mu: float,
    ) -> None:
        if goal.max_nonzeros is not None:
            raise InputError("max_nonzeros ends a path, and only the default method follows one")
        if problem.groups is not None:
            raise InputError("only the default method, WorkingSet, takes Groups")
        self._problem, self._goal, self._tasks = problem, goal, response.n_tasks
        self._budget = Budget.plan(problem.matrix, self._tasks, blocks, runtime)
        self.design = Design(problem, runtime, blocks, self._budget, meter=self)
        self.loss, self.z = LossTerm.at_zero(problem, response)
        self.penalty = PenaltyTerm.create(problem, goal.lams[0], self._tasks, eps0, mu)
        self._references = self.loss.references(self.z, problem.intercept)
        self.states: list[PartState] = []
        self.steps = deque(maxlen=_STEPS_KEPT)
        self._last_changes: dict[int, Floats | None] = {}
        self._is_users = problem.loss_of is not problem.loss or not is_shipped(problem.penalty)
        self._ended = False

    @abstractmethod
    def sweep(self) -> None:
        """As many steps as there are blocks."""

    def advance(self) -> Iterator[Report]:
        if not self.states:
            self._begin()
        while not self._is_converged() and self.sweeps < (self._goal.max_sweeps or _DEFAULT_MAX_SWEEPS):
            self.sweep()
            self.sweeps += 1
            self._period.observe(self.states, self._step_intercept() if self._problem.intercept else 0.0)
            self._add_up()
            nonzeros = sum(state.nonzeros for state in self.states)
            yield Report("sweep", self.sweeps, self.penalty.lam, self._f + self._penalty_sum, nonzeros)
        self._ended = True

    def momentum(self, block: int) -> Floats | None:
        """A_j(x_j − x_j^prev), or None if the block stood still. Its last step computed just this."""
        if block in self._last_changes:
            return self._last_changes[block]
        parts = self.design.blocks[block]
        if not any(self.states[part].squared_move for part in parts):
            return None
        jobs = [(self.design.parts[part], self.states[part].move) for part in parts]
        return reduce(add, self.design.on_workers(image_part, None, jobs, parts))

    def try_step(
        self, block: int, following: int, z_hat: Floats, alpha: float, beta: float, curvature: float
    ) -> Trial:
        """Have the block's workers step it, while the following block's begin to read."""
        design, room = self.design, self._budget.room - self._state_bytes
        request = Request(self.penalty, self.loss.gradient(z_hat), alpha, beta, self._budget.packed, room)
        parts = design.blocks[block]
        chunks, readers = design.reading_ahead(block, following)
        jobs = [*chunks, *[(design.parts[part], self.states[part]) for part in parts]]
        states: list[PartState] = []
        rise, distance, change = 0.0, 0.0, z_hat[:0]
        for update in design.on_workers(step_part, request, jobs, [*readers, *parts]):
            if update is not None:
                change = change + update.change if states else update.change
                states.append(update.state)
                rise, distance = rise + update.penalty_rise, distance + update.squared_distance
                room -= update.state.nbytes
        check_room(room)
        z = self.z + change
        f = self.loss.value(z)
        return Trial(beta, curvature, states, change, z, f, f - self._f + rise, distance)

    def accept(self, block: int, trial: Trial) -> Step:
        if self._is_users and not trial.beta:
            self._check_descent(trial.rise)
        self.z, self._f, moved = trial.z, trial.f, 0.0
        for part, state in zip(self.design.blocks[block], trial.states, strict=True):
            old, self.states[part] = self.states[part], state
            self._penalty_sum += state.penalty - old.penalty
            self._state_bytes += state.nbytes - old.nbytes
            moved += state.squared_move
        # A step of length zero says nothing of the curvature, which must not drift down to zero.
        if trial.squared_distance:
            self.curvatures[block] = trial.curvature
        if self._budget.keeps_changes:
            self._last_changes[block] = trial.change if moved else None
        lipschitz = trial.curvature * self.design.norms[block]
        self.steps.append(Step(block, trial.beta, lipschitz, moved, self._f + self._penalty_sum))
        return self.steps[-1]

    def current_x(self) -> sp.csc_array:
        return self.design.from_tables([state.x for state in self.states])

    def solutions(self) -> list[Solution]:
        tables, slopes = [state.x for state in self.states], self.loss.gradient(self.z)
        penalty, optimality = audit(
            self.design, self.penalty, tables, slopes, max(self.curvatures), self._units
        )
        status = (
            Status.CONVERGED if self._is_converged() else Status.MAX_SWEEPS if self._ended else Status.STOPPED
        )
        can_diverge = self.loss.loss.can_diverge and status is not Status.STOPPED
        if can_diverge and is_unbounded(
            self._problem, self.design, self.penalty, tables, self.loss.responses
        ):
            status = Status.SEPARABLE
        x = self.current_x()
        intercept = self._intercept - x.T @ self.design.centre
        solution = Solution(x, intercept, self.penalty.lam, self._f + penalty, status, optimality)
        return [replace(solution, losses=np.array([self._f]), **self._references)]

    def snapshot(self) -> Snapshot:
        return {
            **self.design.snapshot(),
            **self._period.snapshot(),
            **save_states(self.states),
            "z": self.z,
            "intercept": self._intercept,
            "units": self._units,
            "curvatures": np.array(self.curvatures),
            "numbers": np.array([self.sweeps, self._f]),
            "steps": np.array(self.steps, dtype=np.float64),
        }

    def restore(self, snapshot: Snapshot) -> None:
        self.design.restore(snapshot)
        self.states = load_states(snapshot, self._tasks, self.penalty.first_smoothing(self._tasks))
        self._period = Period(self.states)
        self._period.restore(snapshot)
        self.z, self._intercept, self._units = snapshot["z"], snapshot["intercept"], snapshot["units"]
        self.curvatures = snapshot["curvatures"].tolist()
        self.sweeps, self._f = int(snapshot["numbers"][0]), float(snapshot["numbers"][1])
        self.steps.extend(Step(int(block), *rest) for block, *rest in snapshot["steps"].tolist())
        self._add_up()

    def _begin(self) -> None:
        """Measure A, fit the null model, and move to the starting point."""
        design, probed = self.design, self.loss.loss.probe(self.z, self.loss.responses)
        self.curvatures = [self.loss.curvature or probed] * (len(design.blocks) + 1)
        design.measure()
        self._intercept = (
            self.loss.null_intercepts(self.z) if self._problem.intercept else np.zeros(self._tasks)
        )
        self.z = self.z + self._intercept[:, None]
        null = np.abs(self.loss.task_values(self.z))  # a user's loss may be negative
        self._units = np.sqrt(2.0 * np.where(null > 0, null, 0.5))
        starts = [Table.filled(self._tasks)] * len(design.parts)
        if self._goal.x0 is not None:
            starts = design.to_tables(self._goal.x0)
            self.z = sum(
                design.on_all_parts(image_part, None, list(zip(design.parts, starts, strict=True))), self.z
            )
        self._f = self.loss.value(self.z)
        self.states = [self._first_state(part, x) for part, x in zip(design.parts, starts, strict=True)]
        self._period = Period(self.states)
        self._add_up()

    def _first_state(self, part: Columns, x: Table) -> PartState:
        smoothing = self.penalty.first_smoothing(self._tasks)
        penalty = sum(
            self.penalty.total(x.rows(piece.rows), smoothing and smoothing.rows(piece.rows), piece.factor)
            for piece in part.pieces
        )
        size = float(x.values @ x.values)
        return PartState(
            x, Table.filled(self._tasks), smoothing, penalty, size, 0.0, len(x.values), 0, x.nbytes
        )

    def _add_up(self) -> None:
        self._penalty_sum = sum(state.penalty for state in self.states)
        self._state_bytes = sum(state.nbytes for state in self.states) if self._budget.packed else 0
        if not math.isfinite(self._f + self._penalty_sum):
            raise InputError("the objective overflows float64; rescale B, or start from another x0")

    def _step_intercept(self) -> float:
        """One gradient step, which needs no column of A. Returns its size in the tasks' units."""
        slopes = self.loss.gradient(self.z).sum(axis=1)
        for curvature in self.loss.trial_curvatures(self.curvatures[-1]):
            lipschitz = curvature * self.design.total_weight
            shift = -slopes / lipschitz
            z = self.z + shift[:, None]
            if self.loss.is_majorised(self.z, z, lipschitz * float(shift @ shift)):
                if not np.array_equal(z, self.z):
                    self.curvatures[-1] = curvature
                self.z, self._f, self._intercept = z, self.loss.value(z), self._intercept + shift
                return float((np.abs(shift) * math.sqrt(lipschitz) / self._units).max())
        raise no_step_found()

    def _check_descent(self, rise: float) -> None:
        if rise > 1e-9 * (abs(self._f) + abs(self._penalty_sum) + self._units @ self._units):
            raise InputError(
                f"F rose by {rise:.3g} in a step that cannot raise it. Check that "
                f"{type(self._problem.loss).__name__}.curvature bounds the second derivative, that h is "
                "concave with the derivative h_prime, and that g's prox is right"
            )

    def _is_converged(self) -> bool:
        tol = _DEFAULT_TOL if self._goal.tol is None else self._goal.tol
        return self._period.change < tol or self._period.change == 0
