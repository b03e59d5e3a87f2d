"""What a fit says of itself where it is not what was asked for."""

from dataclasses import replace

import numpy as np

from bpiree_dist.fitting.preparation import Prepared
from bpiree_dist.fitting.unpenalised import NoMinimum
from bpiree_dist.fitting.wording import of_tasks
from bpiree_dist.methods.base import Run, Solution
from bpiree_dist.model.arrays import Array
from bpiree_dist.model.path import PathRecord
from bpiree_dist.model.problem import Target
from bpiree_dist.model.result import ResultRecord, span
from bpiree_dist.model.sheets import unassembled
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


def with_target(point: ResultRecord, prepared: Prepared, target: Target, solution: Solution) -> ResultRecord:
    """Record what was asked for, and name the tasks whose noise level is out of reach or met by X = 0."""
    values = target.values + prepared.problem.n_unpenalised * (target.keyword == "nonzeros")
    settings = point.settings | {"chosen_by": f"{target.keyword}={span(values, 12)}"}
    point = replace(point, x_sparse=unassembled(point, "x_sparse"), settings=settings)
    if target.keyword != "noise":
        return point
    ratios = np.exp(np.asarray(solution.misses) / 2)  # of each fit's RMS to its noise level
    is_one_fit = len(ratios) < point.n_tasks
    levels = ratios * target.of(np.arange(len(ratios)))
    has_converged = point.statuses[: len(ratios)] == Status.CONVERGED
    training = point.known_losses()[0]

    def whose(flags: Array) -> str:
        return "" if is_one_fit else of_tasks(prepared.response, np.flatnonzero(flags).tolist())

    is_empty = training.count_selected(unassembled(point, "x_sparse")) <= training.n_unpenalised
    if (is_met_at_zero := is_empty & (ratios <= 1)).any():
        settings["notes"] = [
            f"X = 0 already meets the noise level{whose(is_met_at_zero)}: the residual's RMS is "
            f"{span(levels[is_met_at_zero])} with no penalised feature, so none is used."
        ]
    if not (is_out_of_reach := has_converged & (ratios > 1)).any():
        return point
    settings["message"] = (
        f"The noise level{whose(is_out_of_reach)} cannot be reached: with all but no penalty, the residual's "
        f"RMS is still {span(levels[is_out_of_reach])}. Raise noise."
        + f" {point.message}"
        * (not point.converged)
    )
    codes = None
    if point.task_statuses is not None:
        codes = np.where(
            is_out_of_reach, STATUSES.index(Status.OUT_OF_REACH), np.asarray(point.task_statuses)
        )
    status = Status.OUT_OF_REACH if point.converged else point.status
    return replace(point, x_sparse=unassembled(point, "x_sparse"), status=status, task_statuses=codes)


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
    x = unassembled(point, "x_sparse")
    return replace(point, x_sparse=x, settings=point.settings | {"message": message})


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
    codes = None
    if point.task_statuses is not None:
        own = np.array(point.task_statuses)
        own[no_minimum.tasks] = np.maximum(own[no_minimum.tasks], _SEPARABLE)
        codes = run.spill.keep(own)
    message = no_minimum.reason
    repeats_it = point.status is Status.SEPARABLE and not _whose(point, prepared)
    if not point.converged and not repeats_it:
        message += f" {point.message}"
    return replace(
        point,
        x_sparse=unassembled(point, "x_sparse"),
        status=STATUSES[max(STATUSES.index(point.status), _SEPARABLE)],
        task_statuses=codes,
        settings=point.settings | {"message": message},
    )
