"""What a fit says of itself where it is not what was asked for."""

from dataclasses import replace

import numpy as np

from bpiree_dist.fitting.preparation import Prepared
from bpiree_dist.fitting.unpenalised import NoMinimum
from bpiree_dist.fitting.wording import of_tasks
from bpiree_dist.methods.base import Run
from bpiree_dist.model.path import PathRecord
from bpiree_dist.model.result import ResultRecord
from bpiree_dist.model.spill import Spill
from bpiree_dist.model.status import STATUSES, Status
from bpiree_dist.penalties.base import KnottedPenalty, innermost

_SEPARABLE = STATUSES.index(Status.SEPARABLE)


def with_causes(path: PathRecord, prepared: Prepared, run: Run, no_minimum: NoMinimum | None) -> PathRecord:
    """Give each point that has not converged a message that names its tasks and suits its options.

    `no_minimum` says which tasks cannot have converged at any point, if that was known before the run.
    """
    points = [_with_message(point, prepared) for point in path]
    if no_minimum:
        points = [_without_minimum(point, prepared, run, no_minimum) for point in points]
    return replace(path, results=points)


def _with_message(point: ResultRecord, prepared: Prepared) -> ResultRecord:
    if point.converged:
        return point
    status = point.status
    message = status.message
    if status is Status.STALLED and prepared.problem.standardize:
        message = f"{status.cause} Loosen tol."
    if status is Status.SEPARABLE and not isinstance(innermost(prepared.problem.penalty), KnottedPenalty):
        message = status.cause
    if whose := _whose(point, prepared):
        message += f" This is so{whose}."
    return point.changed(settings=point.settings | {"message": message})


def _whose(point: ResultRecord, prepared: Prepared) -> str:
    """Names the tasks that have the point's status, where tasks have their own."""
    if point.task_statuses is None:
        return ""
    tasks = np.flatnonzero(np.asarray(point.task_statuses) == STATUSES.index(point.status))
    return of_tasks(prepared.response, tasks.tolist())


def _without_minimum(
    point: ResultRecord, prepared: Prepared, run: Run, no_minimum: NoMinimum
) -> ResultRecord:
    """These tasks are SEPARABLE, unless they were cut short: their other coefficients then need more work."""
    message = no_minimum.reason
    repeats_it = point.status is Status.SEPARABLE and not _whose(point, prepared)
    if not point.converged and not repeats_it:
        message += f" {point.message}"
    return as_separable(point, no_minimum.tasks, message, run.spill)


def as_separable(point: ResultRecord, tasks: list[int], message: str, spill: Spill) -> ResultRecord:
    """These tasks become SEPARABLE, unless their status is worse."""
    codes = None
    if point.task_statuses is not None:
        own = np.array(point.task_statuses)
        own[tasks] = np.maximum(own[tasks], _SEPARABLE)
        codes = spill.keep(own)
    return point.changed(
        status=STATUSES[max(STATUSES.index(point.status), _SEPARABLE)],
        task_statuses=codes,
        settings=point.settings | {"message": message},
    )
