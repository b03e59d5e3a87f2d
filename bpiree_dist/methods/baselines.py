"""The methods that the paper compares with, each built from BPIREe's step.

`blocks`, `eps0` and `mu` mean what they do for BPIREe.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from bpiree_dist.methods.base import Method, Run
from bpiree_dist.methods.blockwise.extrapolation import StepRule
from bpiree_dist.methods.blockwise.partition import Partition, check_blocks, split_block, split_columns
from bpiree_dist.methods.blockwise.penalty_term import check_smoothing
from bpiree_dist.methods.bpiree import BPIREe, BPIREeRun
from bpiree_dist.model.problem import Goal, Problem
from bpiree_dist.model.response import Response
from bpiree_dist.runtime.base import Runtime

_PLAIN = StepRule("none")


@dataclass(frozen=True)
class _Baseline(Method):
    eps0: float = field(default=BPIREe.eps0, kw_only=True)
    mu: float = field(default=BPIREe.mu, kw_only=True)

    def __post_init__(self) -> None:
        vars(self).update(check_smoothing(self.eps0, self.mu))

    def _run(self, rule: StepRule, blocks: Any, problem: Problem, *rest: Any, together: bool = False) -> Run:
        split = [split_block(block, problem.matrix) for block in split_columns(blocks, problem.matrix.shape)]
        if together:  # blocks that share a residual and a step are the parts of one block
            split = [[part for block in split for part in block]]
        return BPIREeRun(BPIREe(eps0=self.eps0, mu=self.mu), rule, split, problem, *rest)


@dataclass(frozen=True)
class _BlockBaseline(_Baseline):
    blocks: int | Sequence[Any] | Partition | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(blocks=check_blocks(self.blocks))


class IRL1(_Baseline):
    """Iteratively reweighted ℓ1: one block, the step 1/L, and no extrapolation."""

    def start(self, problem: Problem, response: Response, goal: Goal, runtime: Runtime) -> Run:
        return self._run(_PLAIN, 1, problem, response, goal, runtime)


class IRL1e1(_Baseline):
    """IRL1 with FISTA's extrapolation, restarted every 200 steps. No step is done again, so F may rise."""

    def start(self, problem: Problem, response: Response, goal: Goal, runtime: Runtime) -> Run:
        rule = StepRule("fista", gamma=1.0 if problem.loss.convex else 2.0, redo=False, restart=200)
        return self._run(rule, 1, problem, response, goal, runtime)


class PIREAU(_BlockBaseline):
    """PIRE with alternating updates: blocks in cyclic order, the step 1/L_j, and no extrapolation."""

    def start(self, problem: Problem, response: Response, goal: Goal, runtime: Runtime) -> Run:
        return self._run(_PLAIN, self.blocks, problem, response, goal, runtime)


class PIREPS(_BlockBaseline):
    """PIRE with parallel splitting: all blocks at once from one residual, with the step 1/L of all A."""

    def start(self, problem: Problem, response: Response, goal: Goal, runtime: Runtime) -> Run:
        return self._run(_PLAIN, self.blocks, problem, response, goal, runtime, together=True)
