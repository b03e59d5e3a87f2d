"""The default method's options."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from bpiree_dist.core.search import Effort
from bpiree_dist.errors import InputError
from bpiree_dist.methods.base import Method, Report, Run, WantsMore
from bpiree_dist.methods.task_bands.choice import goes_in_bands
from bpiree_dist.methods.task_bands.run import BandRun
from bpiree_dist.methods.working_set.plan import Plan
from bpiree_dist.methods.working_set.run import WorkingSetRun
from bpiree_dist.model.checks import check_count
from bpiree_dist.model.problem import Goal, Problem
from bpiree_dist.model.response import Response
from bpiree_dist.runtime.base import Runtime


@dataclass(frozen=True, kw_only=True)
class WorkingSet(Method):
    """Prox-Newton on working sets, ending at a coordinate-wise minimum that a pass over A confirms.

    Args:
        pool_size: how many candidates a scan hands to the next working set, at least. Chosen from the
            shape of the problem if None. More costs memory and time, and saves passes.
        search: whether to seek lower minima of a nonconvex penalty, by other starts and by adding,
            dropping or swapping entries while the others are refitted. "thorough" takes longer over it.
        record_steps: whether `result.steps` lists the scans and the steps between them.
    """

    pool_size: int | None = None
    search: bool | str = True
    record_steps: bool = field(default=False, repr=False)
    follows_paths = True

    def __post_init__(self) -> None:
        if self.pool_size is not None:
            check_count("pool_size", self.pool_size)
        if not isinstance(self.search, bool | int | np.bool_) and self.search != "thorough":
            raise InputError(f'search must be True, False or "thorough", not {self.search!r}')

    def start(self, problem: Problem, response: Response, goal: Goal, runtime: Runtime) -> Run:
        effort = (
            Effort.THOROUGH if self.search == "thorough" else Effort.STARTS if self.search else Effort.PLAIN
        )
        if goes_in_bands(problem, response, goal, runtime.memory, self.record_steps):
            return BandRun(problem, response, goal, runtime, self.pool_size, effort)
        return WorkingSetRun(
            Plan(problem, response, goal, runtime, self.pool_size, effort, self.record_steps)
        )

    def advance(self, runs: Sequence[Run], wants_more: WantsMore | None) -> Iterator[tuple[int, Report]]:
        if isinstance(runs[0], BandRun):
            return super().advance(runs, wants_more)
        first, *others = cast(Sequence[WorkingSetRun], runs)
        return first.advance_with(others, wants_more)


def measure_lam_max(problem: Problem, response: Response, runtime: Runtime) -> tuple[float, int]:
    """λ_max, for a method that takes λ as a number, and the bytes of A that finding it read."""
    run = WorkingSetRun(
        Plan(problem, response, Goal((1.0,), relative=True), runtime, None, Effort.PLAIN, False)
    )
    return run.find_leader().lam, run.bytes_read
