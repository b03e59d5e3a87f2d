"""Which fits go in bands of tasks, and which are refused."""

from bpiree_dist.errors import InputError
from bpiree_dist.methods.base import constraints_asked
from bpiree_dist.methods.task_bands.budget import least_memory
from bpiree_dist.methods.working_set.plan import memory_for_residuals
from bpiree_dist.model.memory import format_bytes
from bpiree_dist.model.problem import Goal, Problem
from bpiree_dist.model.response import Response
from bpiree_dist.penalties import L0
from bpiree_dist.penalties.base import innermost


def goes_in_bands(problem: Problem, response: Response, goal: Goal, memory: int, records: bool) -> bool:
    """Whether `Rows` joins more residuals than the budget holds. Refuses what bands cannot honour."""
    ample = memory_for_residuals(problem, response.n_tasks)
    if not problem.joins_tasks or ample <= memory:
        return False
    least = least_memory(problem, response.n_tasks, len(goal.lams))
    if obstacle := _obstacle(problem, response, goal, records):
        reason = f"and {obstacle} cannot take them a band at a time"
        enough = ample
    elif least > memory:
        reason = "nor what taking them a band at a time needs"
        enough = min(least, ample)
    else:
        return True
    raise InputError(
        f"memory={format_bytes(memory)} cannot hold the residuals of the {response.n_tasks} tasks that Rows "
        f"joins, {reason}; {format_bytes(enough, round_up=True)} would do"
    )


def _obstacle(problem: Problem, response: Response, goal: Goal, records: bool) -> str | None:
    """By name. Whatever `Ridge` and `best_moves` do not know of must stand here."""
    if not problem.loss_of.quadratic:
        return f"the loss {problem.loss!r}"
    if problem.n_folds:
        return "cross-validation or stability selection"
    if isinstance(innermost(problem.penalty), L0):
        return "L0, whose sizes no ridge term stands for,"
    if problem.positive and problem.hides_jumps:
        return "positive=True with nonconvex Groups"
    if records:
        return "record_steps=True"
    return next(iter(constraints_asked(problem, response, goal)), None)
