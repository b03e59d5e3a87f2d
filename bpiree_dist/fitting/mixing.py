"""One result from a path whose tasks have each chosen a point of their own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import scipy.sparse as sp

from bpiree_dist.model.arrays import Array, Indices
from bpiree_dist.model.by_task import ByTask
from bpiree_dist.model.path import PathRecord
from bpiree_dist.model.result import ResultRecord
from bpiree_dist.model.sheets import Pieces, unassembled, whole
from bpiree_dist.model.status import STATUSES


def mix_points[Point: ResultRecord](
    path: PathRecord[Point], chosen: Indices, optimalities: Sequence[ByTask | None] | None = None
) -> Point:
    """Without each task's `optimalities` at each point, that of the point stands for all its tasks."""
    tasks = np.arange(len(chosen))
    covariates = None
    if path[0].covariate_coefficients is not None:
        covariates = np.array([result.covariate_coefficients for result in path])[chosen, :, tasks].T
    objectives = pick([one.task_objectives for one in path], [one.objective for one in path], chosen)
    optimality = pick(optimalities or [None] * len(path), [one.optimality for one in path], chosen).max()
    codes = pick([one.task_statuses for one in path], [STATUSES.index(one.status) for one in path], chosen)
    losses = None
    if path[0].task_losses is not None:
        losses = pick([one.task_losses for one in path], [0.0] * len(path), chosen)
    status = STATUSES[codes.max()]
    point = path[chosen[codes.argmax()]]
    settings = dict(point.settings)
    if point.status is not status:  # its message is about tasks that are taken from elsewhere
        settings.pop("message", None)
    return replace(
        point,
        x_sparse=mix_columns([unassembled(point, "x_sparse") for point in path], chosen),
        intercept=np.array([result.intercept for result in path])[chosen, tasks],
        covariate_coefficients=covariates,
        lam=cast(float, path.lams[chosen]),  # it holds one value a task
        objective=float(objectives.sum()),
        optimality=float(optimality),
        status=status,
        settings=settings,
        task_objectives=objectives,
        task_statuses=codes,
        task_losses=losses,
    )


def mix_columns(xs: Sequence[sp.csc_array | Pieces], chosen: Indices) -> sp.csc_array:
    """Each task's column of X at its chosen point."""
    values, rows, tasks = [], [], []
    for point in np.unique(chosen).tolist():
        x = whole(xs[point])
        owners = np.arange(len(chosen)).repeat(np.diff(x.indptr))
        is_taken = chosen[owners] == point
        values.append(x.data[is_taken])
        rows.append(x.indices[is_taken])
        tasks.append(owners[is_taken].astype(x.indices.dtype))
    return sp.csc_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(tasks))), xs[0].shape)


def pick(rows: Sequence[ByTask | None], shared: Sequence[float], chosen: Indices) -> Array:
    """Each task's number at its chosen point. A point without a row has one number for all its tasks."""
    picked = np.array(shared)[chosen]
    for point in np.unique(chosen).tolist():
        if rows[point] is not None:
            np.copyto(picked, np.asarray(rows[point]), where=chosen == point)
    return picked
