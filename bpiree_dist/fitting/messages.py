"""What a fit says of itself where it is not what was asked for."""

from dataclasses import replace

import numpy as np

from bpiree_dist.fitting.outcomes import Path, Result
from bpiree_dist.fitting.preparation import Prepared
from bpiree_dist.fitting.wording import of_tasks
from bpiree_dist.methods.base import Run
from bpiree_dist.model.sheets import unassembled
from bpiree_dist.model.status import Status
from bpiree_dist.penalties.base import KnottedPenalty, innermost


def with_causes(path: Path, prepared: Prepared, run: Run, no_minimum: str | None) -> Path:
    """Give each point that has not converged a message that names its tasks and suits its options.

    `no_minimum` says why no point can have converged, if that was known before the run.
    """
    return replace(path, results=[_with_cause(point, prepared, run, no_minimum) for point in path])


def _with_cause(point: Result, prepared: Prepared, run: Run, no_minimum: str | None) -> Result:
    if point.converged and not no_minimum:
        return point
    status = point.status
    tasks = (
        []
        if prepared.problem.joins_tasks
        else sorted(run.unconverged_tasks.get((float(np.max(point.lam)), status), ()))
    )
    message = status.message
    if status is Status.STALLED and prepared.problem.standardize:
        message = f"{status.cause} Loosen tol."
    if status is Status.SEPARABLE and not isinstance(innermost(prepared.problem.penalty), KnottedPenalty):
        message = status.cause
    if whose := of_tasks(prepared.response, tasks):
        message += f" This is so{whose}."
    if no_minimum:
        message = f"{no_minimum} {message}" if whose or status is not Status.SEPARABLE else no_minimum
        if status is Status.CONVERGED:
            status = Status.SEPARABLE
            message = no_minimum
    x = unassembled(point, "x_sparse")
    return replace(point, x_sparse=x, status=status, settings=point.settings | {"message": message})
