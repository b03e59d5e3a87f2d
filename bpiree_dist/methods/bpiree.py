"""BPIREe, the block proximal iteratively reweighted algorithm with extrapolation (Zhang and Yang).

Algorithm 1 of the paper, and where each line is:

    x⁻¹ = x⁰                                                     blockwise/run.py
    for k = 1, 2, ...
        choose a block j, so that any T steps hold every block   `sweep` below; blockwise/schedules.py
        x̂  = x_j + β·(x_j − x_j^prev)                            blockwise/step.py; blockwise/extrapolation.py
        w  = λ·h′(g(x_j))
        x_j = prox of α·w·g at x̂ − α·∇_j f(x̂),  α = 1/(γ·L_j)
        if F rose, do the step again with β = 0
        for exact ℓp, ε ← √μ·ε where x_j is not zero             blockwise/penalty_term.py
        stop if ‖x⁺ − x‖/‖x‖ < tol over a period                 blockwise/run.py
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bpiree_dist.arrays import Floats
from bpiree_dist.errors import InputError
from bpiree_dist.methods.base import Method, Run, Snapshot
from bpiree_dist.methods.blockwise.extrapolation import EXTRAPOLATIONS, StepRule
from bpiree_dist.methods.blockwise.partition import Partition, check_blocks
from bpiree_dist.methods.blockwise.penalty_term import check_smoothing
from bpiree_dist.methods.blockwise.run import BlockRun
from bpiree_dist.methods.blockwise.schedules import SCHEDULES, Schedule, check_period
from bpiree_dist.methods.blockwise.step import Order, Setting, Update, step
from bpiree_dist.model.checks import check_count, check_number
from bpiree_dist.model.problem import Goal, Problem
from bpiree_dist.model.response import Response
from bpiree_dist.runtime.base import Runtime, Workspace


@dataclass(frozen=True)
class BPIREe(Method):
    """The paper's method, step for step. It also takes a loss, an h and a g of your own.

    Args:
        blocks: a count, or a list of column numbers for each block. By default 10, and up to 100 for a large A.
        schedule: "cyclic", "shuffled" (afresh each sweep), "random" (with replacement), or "greedy" (the block
            whose last step moved most).
        period: T. Every block is stepped in any T consecutive steps. At least m; by default 2m − 1.
        extrapolation: "fista" (the paper's experiments), "theory" (its Lemma 3.1) or "none".
        gamma: the step is 1/(gamma·L). By default 2 under "theory", or "fista" with a nonconvex loss; else 1.
        delta: under "theory", the share of the largest β that the lemma allows.
        eps0: for `Lp` with eps = 0, each entry's first ε.
        mu: for `Lp` with eps = 0, the factor by which a nonzero entry's ε² shrinks at each step.
    """

    blocks: int | Sequence[Any] | Partition | None = None
    schedule: str = "cyclic"
    period: int | None = None
    extrapolation: str = "fista"
    gamma: float | None = None
    delta: float = 0.9
    eps0: float = 1.0
    mu: float = 0.95

    def __post_init__(self) -> None:
        object.__setattr__(self, "blocks", blocks := check_blocks(self.blocks))
        for name, choices in (("schedule", SCHEDULES), ("extrapolation", EXTRAPOLATIONS)):
            if not isinstance(getattr(self, name), str) or getattr(self, name) not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}")
        if self.period is not None:
            check_period(
                check_count("period", self.period),
                len(blocks) if isinstance(blocks, Partition) else blocks or 1,
            )
        if self.gamma is not None:
            check_number("gamma", self.gamma, at_least=1)
        check_number("delta", self.delta, at_least=0, below=1)
        check_smoothing(self.eps0, self.mu)

    def start(self, problem: Problem, response: Response, goal: Goal, runtime: Runtime) -> Run:
        rule = StepRule.for_loss(problem.loss.convex, self.extrapolation, self.gamma, self.delta)
        return BPIREeRun(self, rule, problem, response, goal, runtime)


class BPIREeRun(BlockRun):
    def __init__(
        self,
        method: BPIREe,
        rule: StepRule,
        problem: Problem,
        response: Response,
        goal: Goal,
        runtime: Runtime,
    ) -> None:
        super().__init__(
            problem, response, goal, runtime, blocks=method.blocks, rule=rule, eps0=method.eps0, mu=method.mu
        )
        self.schedule = Schedule(method.schedule, self.setting.blocks, method.period, goal.seed)

    def sweep(self) -> None:
        m = self.setting.blocks
        for k in range(self.sweeps * m, (self.sweeps + 1) * m):
            j = self.schedule.take(k)
            update, f = self._step_on_worker(j, k)
            self.accept({j: update.state}, self.z + update.change, f, update.beta)
            self.schedule.gains[j] = self.steps[-1].lipschitz * update.state.squared_move

    def _step_on_worker(self, j: int, k: int) -> tuple[Update, float]:
        """Have block j stepped by its own worker, while the next block's worker starts to read."""
        jobs: list[_StepJob | int] = []
        homes, next_chunk = [self.design.homes[j]], None
        if self.problem.matrix.location is not None:
            following = self.schedule.peek(k + 1)
            next_chunk, home = self.design.blocks[following].pieces[0].chunk, self.design.homes[following]
            if int(home * self.runtime.slots) != int(homes[0] * self.runtime.slots):
                jobs, homes, next_chunk = [next_chunk], [home, *homes], None
        jobs.append((self.setting, self.z, self.f, self.order(j, next_chunk)))
        update, f, bytes_read = self.runtime.map(_step_or_read_ahead, None, jobs, homes)[-1]
        self.bytes_read += bytes_read
        return update, f

    def snapshot(self) -> Snapshot:
        return {**super().snapshot(), "last": self.schedule.last.copy(), "gains": self.schedule.gains.copy()}

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        self.schedule.last, self.schedule.gains = np.array(snapshot["last"]), np.array(snapshot["gains"])


_StepJob = tuple[Setting, Floats, float, Order]


def _step_or_read_ahead(workspace: Workspace, _: None, job: _StepJob | int) -> Any:
    return workspace.problem.matrix.prefetch(job) if isinstance(job, int) else step(workspace, *job)
