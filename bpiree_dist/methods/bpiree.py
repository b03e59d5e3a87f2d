"""BPIREe, the block proximal iteratively reweighted algorithm with extrapolation (Zhang and Yang).

Algorithm 1 of the paper, and where each line is:

    x⁻¹ = x⁰                                                     blockwise/run.py
    for k = 1, 2, ...
        choose a block j, so that any T steps hold every block   `sweep` below; blockwise/schedules.py
        x̂   = x_j + β·(x_j − x_j^prev)                           `step` below; blockwise/extrapolation.py
        w   = λ·h′(g(x_j))                                       on the block's worker: blockwise/step.py
        x_j = prox of α·w·g at x̂ − α·∇_j f(x̂),  α = 1/(γ·L_j)    the same
        for exact ℓp, ε ← √μ·ε where x_j is not zero             the same
        if F rose, do the step again with β = 0                  `sweep` below
        stop if ‖x⁺ − x‖/‖x‖ < tol over a period                 blockwise/stopping.py
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.methods.base import Method, Run, Snapshot
from bpiree_dist.methods.blockwise.extrapolation import EXTRAPOLATIONS, StepRule
from bpiree_dist.methods.blockwise.loss_term import no_step_found
from bpiree_dist.methods.blockwise.partition import Partition, check_blocks, split_block, split_columns
from bpiree_dist.methods.blockwise.penalty_term import check_smoothing
from bpiree_dist.methods.blockwise.run import BlockRun, Trial
from bpiree_dist.methods.blockwise.schedules import SCHEDULES, Schedule, check_period
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.checks import check_count, check_number
from bpiree_dist.model.problem import Goal, Problem
from bpiree_dist.model.response import Response
from bpiree_dist.runtime.base import Runtime


@dataclass(frozen=True)
class BPIREe(Method):
    """The paper's method, step for step. It also takes a loss, an h and a g of your own.

    Args:
        blocks: a count, or a list of column numbers for each block. By default 10 (up to 100 if A is large).
        schedule: "cyclic", "shuffled" (afresh each sweep), "random" (with replacement), or "greedy"
            (the block whose last step moved most).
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
        for name, choices in (("schedule", SCHEDULES), ("extrapolation", EXTRAPOLATIONS)):
            if not isinstance(getattr(self, name), str) or getattr(self, name) not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}")
        blocks = check_blocks(self.blocks)
        period = None if self.period is None else check_count("period", self.period)
        check_period(period, len(blocks) if isinstance(blocks, Partition) else blocks or 1)
        vars(self).update(  # in one form, so that gamma=2 resumes the checkpoint of gamma=2.0
            check_smoothing(self.eps0, self.mu),
            blocks=blocks,
            period=period,
            gamma=None if self.gamma is None else check_number("gamma", self.gamma, at_least=1),
            delta=check_number("delta", self.delta, at_least=0, below=1),
        )

    def start(self, problem: Problem, response: Response, goal: Goal, runtime: Runtime) -> Run:
        rule = StepRule.for_loss(problem.loss.convex, self.extrapolation, self.gamma, self.delta)
        blocks = [
            split_block(block, problem.matrix) for block in split_columns(self.blocks, problem.matrix.shape)
        ]
        return BPIREeRun(self, rule, blocks, problem, response, goal, runtime)


class BPIREeRun(BlockRun):
    def __init__(
        self,
        method: BPIREe,
        rule: StepRule,
        blocks: list[list[Indices]],
        problem: Problem,
        response: Response,
        goal: Goal,
        runtime: Runtime,
    ) -> None:
        super().__init__(problem, response, goal, runtime, blocks, method.eps0, method.mu)
        self.rule = rule
        self.schedule = Schedule(method.schedule, len(blocks), method.period, goal.seed)
        self.t = [1.0] * len(blocks)
        """FISTA's t, one for each block."""

    def sweep(self) -> None:
        m = len(self.t)
        for k in range(self.sweeps * m, (self.sweeps + 1) * m):
            j = self.schedule.take(k)
            following = self.schedule.peek(k + 1)
            momentum = None if self.rule.extrapolation == "none" else self.momentum(j)
            trial = self.step(j, following, momentum)
            if trial.rise > 0 and trial.beta and self.rule.redo:
                trial = self.step(j, following, momentum=None)
            taken = self.accept(j, trial)
            self.t[j] = self.rule.t_after(self.t[j], trial.states[0].steps)
            self.schedule.gains[j] = taken.lipschitz * taken.squared_move

    def step(self, j: int, following: int, momentum: Floats | None) -> Trial:
        """One step with L_j = curvature·‖A_j‖₂². `momentum` is A_j(x_j − x_j^prev), or None for β = 0.

        A loss that states its curvature goes round the loop once. For any other, the loop is backtracking.
        """
        for curvature in self.loss.trial_curvatures(self.curvatures[j]):
            lipschitz = curvature * self.design.norms[j]
            alpha = 1.0 / (self.rule.gamma * lipschitz)
            beta, z_hat = 0.0, self.z
            if momentum is not None:
                beta = self.rule.beta(self.t[j], self.curvatures[j], curvature)
                z_hat = self.z + beta * momentum
                if self.loss.overflows(z_hat):
                    return self.step(j, following, momentum=None)
            trial = self.try_step(j, following, z_hat, alpha, beta, curvature)
            bound = lipschitz * trial.squared_distance
            if bound == 0 or self.loss.is_majorised(z_hat, trial.z, bound):
                return trial
        raise no_step_found()

    def snapshot(self) -> Snapshot:
        turns = {"t": self.t, "last": self.schedule.last, "gains": self.schedule.gains}
        return {**super().snapshot(), **{name: np.array(values) for name, values in turns.items()}}

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        self.t = snapshot["t"].tolist()
        self.schedule.last, self.schedule.gains = np.array(snapshot["last"]), np.array(snapshot["gains"])
