"""The coordinator's bookkeeping, which BPIREe and the baselines share."""

import math
from abc import abstractmethod
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.arrays import Floats
from bpiree_dist.errors import InputError
from bpiree_dist.methods.base import Fit, Report, Run, Snapshot
from bpiree_dist.methods.blockwise.audit import Audit, audit_block
from bpiree_dist.methods.blockwise.budget import Budget
from bpiree_dist.methods.blockwise.columns import ColumnBlock, Reader
from bpiree_dist.methods.blockwise.design import Design
from bpiree_dist.methods.blockwise.extrapolation import StepRule
from bpiree_dist.methods.blockwise.loss_term import LossTerm, no_step_found
from bpiree_dist.methods.blockwise.partition import split_columns
from bpiree_dist.methods.blockwise.penalty_term import PenaltyTerm
from bpiree_dist.methods.blockwise.state import BlockState, Step, load_states, save_states
from bpiree_dist.methods.blockwise.step import Order, Setting
from bpiree_dist.methods.blockwise.tables import Table
from bpiree_dist.model.losses import loss_code
from bpiree_dist.model.penalties import penalty_code
from bpiree_dist.model.problem import Goal, Problem
from bpiree_dist.model.response import Response
from bpiree_dist.model.status import Status
from bpiree_dist.runtime.base import Runtime, Workspace

DEFAULT_TOL = 1e-4  # the paper's
DEFAULT_MAX_SWEEPS = 10_000
_STEPS_KEPT = 50_000


class BlockRun(Run):
    """Holds z (for most losses the residual) and each block's state. A subclass says what a sweep is."""

    steps: deque[Step]
    together = False
    """Whether all blocks are stepped from the same residual."""

    def __init__(
        self,
        problem: Problem,
        response: Response,
        goal: Goal,
        runtime: Runtime,
        *,
        blocks: Any,
        rule: StepRule,
        eps0: float,
        mu: float,
    ) -> None:
        self.problem, self.goal, self.runtime = problem, goal, runtime
        self.tasks = response.n_tasks
        columns = split_columns(blocks, problem.matrix.shape)
        self.budget = Budget.plan(problem.matrix, self.tasks, columns, runtime)
        self.design = Design(problem, runtime, columns, self.budget.widest)
        self.loss, self.z = LossTerm.at_zero(problem, response.tasks(0, self.tasks))
        self.penalty = PenaltyTerm.create(problem, goal.lams[0], self.tasks, eps0, mu)
        self.setting = Setting(self.loss, self.penalty, rule, len(columns), self.budget.packed)
        self.states: list[BlockState] = []
        self.steps = deque(maxlen=_STEPS_KEPT)
        self._is_users = loss_code(problem.loss) is None or penalty_code(problem.penalty) is None
        self._tol = DEFAULT_TOL if goal.tol is None else goal.tol
        self._change = math.inf  # relative, over the last period in which every block was stepped
        self._ended = False

    @abstractmethod
    def sweep(self) -> None:
        """As many steps as there are blocks."""

    def advance(self) -> Iterator[Report]:
        if not self.states:
            self._begin()
        while not self._is_converged() and self.sweeps < (self.goal.max_sweeps or DEFAULT_MAX_SWEEPS):
            self.sweep()
            self.sweeps += 1
            self._measure_change(self._step_intercept() if self.problem.intercept else 0.0)
            if not math.isfinite(self.objective):
                raise InputError("the objective overflowed float64; rescale A and B")
            nonzeros = sum(state.nonzeros for state in self.states)
            yield Report("sweep", self.sweeps, self.penalty.lam, self.objective, nonzeros)
        self._ended = True

    @property
    def objective(self) -> float:
        """The F that descends: under BPIREe-ℓp, the smoothed one."""
        return self.f + self._penalty_sum

    def order(self, number: int, next_chunk: int | None = None) -> Order:
        design, room = self.design, self.budget.room - self._state_bytes
        return Order(
            number, design.blocks[number], float(design.norms[number]), self.states[number], room, next_chunk
        )

    def accept(self, updated: dict[int, BlockState], z: Floats, f: float, beta: float) -> None:
        """Move on to these blocks' new states."""
        before = self.objective
        self.z, self.f = z, f
        for number, state in updated.items():
            old, self.states[number] = self.states[number], state
            self._penalty_sum += state.penalty - old.penalty
            self._state_bytes += state.nbytes - old.nbytes
        for number, state in updated.items():
            lipschitz = state.curvature * float(self.design.norms[number])
            self.steps.append(Step(number, beta, lipschitz, state.squared_move, self.objective))
        if (
            self._is_users
            and not beta
            and self.objective > before + 1e-9 * (abs(before) + self._units @ self._units)
        ):
            raise InputError(
                f"F rose from {before:.9g} to {self.objective:.9g} in a step that cannot raise it. Check that "
                f"{type(self.problem.loss).__name__}.curvature bounds the second derivative, that h is concave "
                "with the derivative h_prime, and that g's prox is right"
            )

    def current_x(self) -> sp.csc_array:
        return self.design.from_tables([state.x for state in self.states])

    def fits(self) -> list[Fit]:
        design = self.design
        curvature = self.loss.curvature or max(state.curvature for state in self.states)
        jobs = [
            (block, state.x, curvature * design.column_norms[held])
            for block, state, held in zip(design.blocks, self.states, design.columns, strict=True)
        ]
        audit = Audit(self.penalty, self.loss.gradient(self.z), self._units)
        penalties, moves, counts = zip(*design.each_block(audit_block, audit, jobs), strict=True)
        self.bytes_read += sum(counts)
        x = self.current_x()
        intercept = self._intercept - x.T @ design.centre
        return [Fit(x, intercept, self.penalty.lam, self.f + sum(penalties), self._status(x), max(moves))]

    def snapshot(self) -> Snapshot:
        return {
            **self.design.snapshot(),
            **save_states("now", self.states),
            **save_states(
                "then", [state._replace(move=Table.filled(1), eps=None) for state in self._period_start]
            ),
            "z": self.z,
            "intercept": self._intercept,
            "units": self._units,
            "numbers": np.array([self.sweeps, self.f, self._change, self._intercept_curvature]),
            "steps": np.array(self.steps, dtype=np.float64),
        }

    def restore(self, snapshot: Snapshot) -> None:
        self.design.restore(snapshot)
        self.states = load_states("now", snapshot, self.tasks, self.penalty.first_eps(self.tasks))
        self._period_start = load_states("then", snapshot, self.tasks, None)
        self.z, self._intercept, self._units = snapshot["z"], snapshot["intercept"], snapshot["units"]
        sweeps, self.f, self._change, self._intercept_curvature = snapshot["numbers"].tolist()
        self.sweeps = int(sweeps)
        self.steps.extend(Step(int(block), *rest) for block, *rest in snapshot["steps"].tolist())
        self._add_up()

    def _begin(self) -> None:
        """Measure A, fit the null model, and move to the starting point."""
        design, name = self.design, type(self.problem.loss).__name__
        probed = self.loss.probe(self.z, name) if loss_code(self.problem.loss) is None else 0.0
        self._intercept_curvature = self.loss.curvature or probed
        self.bytes_read += design.measure(self.together)
        self._intercept = self.loss.best_shift(self.z) if self.problem.intercept else np.zeros(self.tasks)
        self.z = self.z + self._intercept[:, None]
        null = np.abs(self.loss.task_values(self.z))  # a user's loss may be negative
        self._units = np.sqrt(2.0 * np.where(null > 0, null, 0.5))
        starts = [Table.filled(self.tasks)] * len(design.blocks)
        if self.goal.x0 is not None:
            starts = design.to_tables(self.goal.x0)
            for number, x in enumerate(starts):
                if len(x.values):
                    job = design.blocks[number], x
                    [(image, count)] = self.runtime.map(_image, None, [job], [design.homes[number]])
                    self.z, self.bytes_read = self.z + image, self.bytes_read + count
        self.f = self.loss.value(self.z)
        if not math.isfinite(self.f):
            raise InputError(
                "the loss overflows float64 at the starting point; rescale B, or give another x0"
            )
        self.states = [self._first_state(block, x) for block, x in zip(design.blocks, starts, strict=True)]
        self._period_start = list(self.states)
        self._add_up()

    def _first_state(self, block: ColumnBlock, x: Table) -> BlockState:
        eps = self.penalty.first_eps(self.tasks)
        penalty = sum(
            self.penalty.total(x.rows(piece.rows), eps.rows(piece.rows) if eps else None, piece.factor)
            for piece in block.pieces
        )
        size, still = float(x.values @ x.values), Table.filled(self.tasks)
        return BlockState(x, still, eps, penalty, size, 0.0, len(x.values), 0, 1.0, self._intercept_curvature)

    def _add_up(self) -> None:
        self._penalty_sum = math.fsum(state.penalty for state in self.states)
        self._state_bytes = sum(state.nbytes for state in self.states)

    def _step_intercept(self) -> float:
        """One gradient step, which needs no column of A. Returns its size in the tasks' units."""
        slopes = self.loss.gradient(self.z).sum(axis=1)
        for curvature in self.loss.trial_curvatures(self._intercept_curvature):
            lipschitz = curvature * self.design.total_weight
            shift = -slopes / lipschitz
            z = self.z + shift[:, None]
            if self.loss.curvature or self.loss.is_majorised(self.z, z, lipschitz * float(shift @ shift)):
                if not np.array_equal(z, self.z):
                    self._intercept_curvature = curvature
                self.z, self.f, self._intercept = z, self.loss.value(z), self._intercept + shift
                return float((np.abs(shift) * math.sqrt(lipschitz) / self._units).max())
        raise no_step_found()

    def _measure_change(self, intercept_change: float) -> None:
        """‖X⁺ − X‖/‖X‖, once every block has been stepped since X."""
        self._add_up()
        pairs = list(zip(self._period_start, self.states, strict=True))
        if any(now.steps == then.steps for then, now in pairs):
            return
        moved = sum(
            now.squared_move if now.steps == then.steps + 1 else now.x.squared_distance(then.x)
            for then, now in pairs
        )
        size = sum(then.squared_norm for then, _ in pairs)
        change = math.sqrt(moved / size) if size else (math.inf if moved else 0.0)
        self._change, self._period_start = max(change, intercept_change), list(self.states)

    def _is_converged(self) -> bool:
        return self._change < self._tol or self._change == 0

    def _status(self, x: sp.csc_array) -> Status:
        if not self._ended and not self._is_converged():
            return Status.STOPPED
        return Status.CONVERGED if self._is_converged() else Status.MAX_SWEEPS


def _image(workspace: Workspace, _: None, job: tuple[ColumnBlock, Table]) -> tuple[Floats, int]:
    reader = Reader(workspace.problem.matrix, job[0])
    return reader.image(job[1].rows), reader.bytes_read
