"""The methods that the paper compares with, each built from BPIREe's step.

`blocks`, `eps0` and `mu` mean what they do for BPIREe.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bpiree_dist.arrays import Floats
from bpiree_dist.methods.base import Method, Run
from bpiree_dist.methods.blockwise.columns import Reader
from bpiree_dist.methods.blockwise.extrapolation import StepRule
from bpiree_dist.methods.blockwise.loss_term import no_step_found
from bpiree_dist.methods.blockwise.partition import Partition, check_blocks
from bpiree_dist.methods.blockwise.penalty_term import check_smoothing
from bpiree_dist.methods.blockwise.run import BlockRun
from bpiree_dist.methods.blockwise.state import BlockState
from bpiree_dist.methods.blockwise.step import Order, Setting, Update, prox_step
from bpiree_dist.methods.bpiree import BPIREe, BPIREeRun
from bpiree_dist.model.problem import Goal, Problem
from bpiree_dist.model.response import Response
from bpiree_dist.runtime.base import Runtime, Workspace

_PLAIN = StepRule("none")


@dataclass(frozen=True)
class _Baseline(Method):
    eps0: float = field(default=BPIREe.eps0, kw_only=True)
    mu: float = field(default=BPIREe.mu, kw_only=True)

    def __post_init__(self) -> None:
        check_smoothing(self.eps0, self.mu)

    def _in_turn(self, blocks: Any, rule: StepRule, *arguments: Any) -> Run:
        return BPIREeRun(BPIREe(blocks, eps0=self.eps0, mu=self.mu), rule, *arguments)


@dataclass(frozen=True)
class _BlockBaseline(_Baseline):
    blocks: int | Sequence[Any] | Partition | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "blocks", check_blocks(self.blocks))


class IRL1(_Baseline):
    """Iteratively reweighted ℓ1: one block, the step 1/L, and no extrapolation."""

    def start(self, problem: Problem, response: Response, goal: Goal, runtime: Runtime) -> Run:
        return self._in_turn(1, _PLAIN, problem, response, goal, runtime)


class IRL1e1(_Baseline):
    """IRL1 with FISTA's extrapolation, restarted every 200 steps. No step is done again, so F may rise."""

    def start(self, problem: Problem, response: Response, goal: Goal, runtime: Runtime) -> Run:
        rule = StepRule("fista", gamma=1.0 if problem.loss.convex else 2.0, redo=False, restart=200)
        return self._in_turn(1, rule, problem, response, goal, runtime)


class PIREAU(_BlockBaseline):
    """PIRE with alternating updates: blocks in cyclic order, the step 1/L_j, and no extrapolation."""

    def start(self, problem: Problem, response: Response, goal: Goal, runtime: Runtime) -> Run:
        return self._in_turn(self.blocks, _PLAIN, problem, response, goal, runtime)


class PIREPS(_BlockBaseline):
    """PIRE with parallel splitting: all blocks at once from one residual, with the step 1/L of the whole of A."""

    def start(self, problem: Problem, response: Response, goal: Goal, runtime: Runtime) -> Run:
        return _ParallelRun(
            problem, response, goal, runtime, blocks=self.blocks, rule=_PLAIN, eps0=self.eps0, mu=self.mu
        )


class _ParallelRun(BlockRun):
    together = True

    def sweep(self) -> None:
        for curvature in self.loss.trial_curvatures(self.states[0].curvature):
            states, z = self._step_all(curvature)
            bound = curvature * float(self.design.norms[0]) * sum(state.squared_move for state in states)
            if self.loss.curvature is not None or self.loss.is_majorised(self.z, z, bound):
                self.accept(dict(enumerate(states)), z, self.loss.value(z), beta=0.0)
                return
        raise no_step_found()

    def _step_all(self, curvature: float) -> tuple[list[BlockState], Floats]:
        """Each reply is as large as the residual, so blocks go out in waves whose replies fit the budget."""
        shared, m = (self.setting, self.loss.gradient(self.z), curvature), self.setting.blocks
        wave = max(1, self.budget.room // (2 * self.z.nbytes))
        states, z = [], np.array(self.z)
        for start in range(0, m, wave):
            orders = [self.order(number) for number in range(start, min(start + wave, m))]
            for update, count in self.runtime.map(
                _step_block, shared, orders, self.design.homes[start : start + wave]
            ):
                states.append(update.state)
                z += update.change
                self.bytes_read += count
        return states, z


def _step_block(
    workspace: Workspace, shared: tuple[Setting, Floats, float], order: Order
) -> tuple[Update, int]:
    setting, slopes, curvature = shared
    reader = Reader(workspace.problem.matrix, order.block)
    return prox_step(reader, setting, order, slopes, 0.0, curvature)[0], reader.bytes_read
