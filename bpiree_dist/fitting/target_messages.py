"""What a fit says of the target that it was given in place of λ."""

from typing import Any

import numpy as np

from bpiree_dist.fitting.preparation import Prepared
from bpiree_dist.fitting.wording import of_tasks
from bpiree_dist.methods.base import Solution
from bpiree_dist.model.arrays import Array, Floats
from bpiree_dist.model.problem import Target
from bpiree_dist.model.result import ResultRecord, span
from bpiree_dist.model.sheets import unassembled
from bpiree_dist.model.status import STATUSES, Status


def with_target(point: ResultRecord, prepared: Prepared, target: Target, solution: Solution) -> ResultRecord:
    """Record what was asked for, and name the tasks whose noise level is out of reach or met by X = 0."""
    asked = target.values + prepared.problem.n_unpenalised * (target.keyword == "nonzeros")
    point = _with_settings(point, chosen_by=f"{target.keyword}={span(asked, 12)}")
    if target.keyword != "noise":
        return point

    misses = np.asarray(solution.misses)
    levels = np.exp(misses / 2) * target.of(np.arange(len(misses)))  # each fit's RMS
    has_converged = point.statuses[: len(misses)] == Status.CONVERGED
    training = point.known_losses()[0]
    selected = training.count_selected(unassembled(point, "x_sparse"))
    if (is_met_at_zero := has_converged & (misses <= 0) & (selected <= training.n_unpenalised)).any():
        note = (
            f"X = 0 already meets the noise level{_whose(prepared, is_met_at_zero)}: the residual's RMS is "
            f"{span(levels[is_met_at_zero])} with no penalised feature, so none is used."
        )
        point = _with_settings(point, notes=[note])
    is_out_of_reach = has_converged & (misses > 0)
    return _out_of_reach(point, prepared, is_out_of_reach, levels) if is_out_of_reach.any() else point


def _out_of_reach(point: ResultRecord, prepared: Prepared, is_out: Array, levels: Floats) -> ResultRecord:
    message = (
        f"The noise level{_whose(prepared, is_out)} cannot be reached: with all but no penalty, the "
        f"residual's RMS is still {span(levels[is_out])}. Raise noise."
    )
    if not point.converged:
        message += f" {point.message}"
    codes = None
    if point.task_statuses is not None:
        codes = np.where(is_out, STATUSES.index(Status.OUT_OF_REACH), np.asarray(point.task_statuses))
    status = Status.OUT_OF_REACH if point.converged else point.status
    return _with_settings(point.changed(status=status, task_statuses=codes), message=message)


def _with_settings(point: ResultRecord, **settings: Any) -> ResultRecord:
    return point.changed(settings=point.settings | settings)


def _whose(prepared: Prepared, is_named: Array) -> str:
    return (
        "" if prepared.problem.joins_tasks else of_tasks(prepared.response, np.flatnonzero(is_named).tolist())
    )
