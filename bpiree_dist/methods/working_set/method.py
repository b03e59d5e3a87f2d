"""The default method's options."""

from dataclasses import dataclass, field

from bpiree_dist.errors import InputError
from bpiree_dist.methods.base import Method, Run
from bpiree_dist.methods.working_set.plan import Plan, Tuning
from bpiree_dist.methods.working_set.run import WorkingSetRun
from bpiree_dist.model.checks import check_count
from bpiree_dist.model.losses import loss_code
from bpiree_dist.model.penalties import penalty_code
from bpiree_dist.model.problem import Goal, Problem
from bpiree_dist.model.response import Response
from bpiree_dist.runtime.base import Runtime


@dataclass(frozen=True, kw_only=True)
class WorkingSet(Method):
    """BPIREe with single entries as blocks, ending at a coordinate-wise minimum that a pass over A confirms.

    Args:
        pool_size: how many candidates a scan hands to the next refinement, at least. Chosen from the
            shape of the problem if None. More costs memory and time, and saves passes.
        search: whether to seek lower minima of a nonconvex penalty, by a detour through the lasso and
            by adding, dropping or swapping entries while the others are refitted.
        record_steps: whether `result.steps` lists the scans and the steps between them.
    """

    pool_size: int | None = None
    search: bool = True
    record_steps: bool = field(default=False, repr=False)
    follows_paths = True

    def __post_init__(self) -> None:
        if self.pool_size is not None:
            check_count("pool_size", self.pool_size)

    def start(self, problem: Problem, response: Response, goal: Goal, runtime: Runtime) -> Run:
        tuning = Tuning(self.pool_size, self.search, self.record_steps)
        return WorkingSetRun(Plan(problem, response, goal, runtime, tuning), runtime)


def measure_lam_max(problem: Problem, response: Response, runtime: Runtime) -> tuple[float, int]:
    """λ_max, for a method that takes λ as a number, and the bytes of A that finding it read."""
    if penalty_code(problem.penalty) is None or loss_code(problem.loss) is None:
        raise InputError("λ_max is known only for the shipped losses and penalties; give lam, not lam_ratio")
    run = WorkingSetRun(Plan(problem, response, Goal((1.0,), relative=True), runtime, Tuning()), runtime)
    return run.measure_lam_max(), run.bytes_read
