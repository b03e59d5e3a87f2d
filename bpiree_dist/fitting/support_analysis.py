"""After a refit: each task's standard errors, and the names of columns that are collinear or separate it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.wording import some
from bpiree_dist.fitting.messages import as_separable
from bpiree_dist.fitting.preparation import Prepared
from bpiree_dist.fitting.standard_errors import Model, find_collinear, standard_errors
from bpiree_dist.fitting.unpenalised import find_separating, task_datafits
from bpiree_dist.fitting.wording import of_tasks
from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.memory import format_bytes
from bpiree_dist.model.result import ResultRecord
from bpiree_dist.model.spill import NEGLIGIBLE, Spill
from bpiree_dist.model.status import STATUSES, Status

_COPIES = 5  # of a support's columns, while they are examined
_MOST_NOTES = 5


class _Findings(NamedTuple):
    errors: Floats
    """(tasks, features of the support)."""
    collinear: tuple[str, ...] = ()
    separating: tuple[str, ...] = ()


def with_analysis(result: ResultRecord, prepared: Prepared, support: sp.csc_array) -> ResultRecord:
    """`result` was fitted with no penalty on the entries of `support`."""
    x = result.x_sparse
    width = result.n_tasks if prepared.problem.loss_of.joins_tasks else 1
    statuses = result.statuses
    errors = []
    collinear: dict[tuple[str, ...], list[int]] = {}
    separating: dict[tuple[str, ...], list[int]] = {}
    needed = 0
    for task, weighting, datafit in task_datafits(prepared):
        tasks = slice(task, task + width)
        features = np.unique(support.indices[support.indptr[task] : support.indptr[task + width]])
        found = _Findings(np.full((width, len(features)), np.nan))
        if (size := _bytes_needed(prepared, len(features), width)) > max(prepared.memory, NEGLIGIBLE):
            needed = max(needed, size)
        elif len(features):
            found = _examine(result, prepared, datafit, weighting, tasks, features.astype(np.int64), support)
        if found.collinear:
            collinear.setdefault(found.collinear, []).append(task)
        if found.separating or statuses[task] is Status.SEPARABLE:
            separating.setdefault(found.separating or _names(prepared, features), []).append(task)
            found.errors[:] = np.nan
        for own, line in zip(range(task, task + width), found.errors, strict=True):
            errors.append(line[features.searchsorted(x.indices[x.indptr[own] : x.indptr[own + 1]])])

    notes = [
        f"The support{of_tasks(prepared.response, tasks)} is collinear: {some(names, 20)} follow from each "
        "other, so their coefficients are not determined and have no standard errors."
        for names, tasks in list(collinear.items())[:_MOST_NOTES]
    ]
    if needed:
        notes.append(
            f"memory={format_bytes(prepared.memory)} cannot hold a support's columns, so it has no standard "
            f"errors and was not checked for collinearity; {format_bytes(needed, round_up=True)} would do."
        )
    result = result.changed(
        entry_errors=np.concatenate(errors),
        settings=result.settings | ({"notes": notes} if notes else {}),
    )
    return _with_separation(result, prepared, separating) if separating else result


def _bytes_needed(prepared: Prepared, n_features: int, width: int) -> int:
    n_columns = n_features + prepared.problem.n_covariates + 1
    return 8 * _COPIES * n_columns * (prepared.problem.matrix.shape[0] + n_columns * width**2)


def _examine(
    result: ResultRecord,
    prepared: Prepared,
    datafit: Datafit,
    weighting: int,
    tasks: slice,
    features: Indices,
    support: sp.csc_array,
) -> _Findings:
    """Of one fit. Its columns are the features, any covariates, and any ones of the intercept."""
    problem = prepared.problem
    weights = datafit.weights
    n_covariates = len(prepared.basis.kept) if prepared.basis else 0
    covariates = problem.n_features + np.arange(n_covariates)
    covariates = np.setdiff1d(covariates, (problem.redundant or {}).get(weighting, covariates[:0]))
    indices = np.append(features, covariates)
    raw = np.asarray(problem.matrix.columns(indices).dense(), float)

    x = _entries(result.x_sparse, features, tasks)
    z = x @ raw[:, : len(features)].T + np.broadcast_to(result.intercept, result.n_tasks)[tasks, None]
    if prepared.basis is not None:
        coefficients = np.asarray(result.covariate_coefficients).reshape(-1, result.n_tasks)[:, tasks]
        z += (prepared.basis.design.values @ coefficients).T

    shares = weights / weights.sum()
    columns = raw - shares @ raw * problem.centred
    scales = np.sqrt(shares @ columns**2)
    units = 1 / np.where(scales > 1e-13 * np.sqrt(shares @ raw**2), scales, np.inf)
    columns *= units
    is_collinear = find_collinear(columns, weights)
    names = _names(prepared, indices[is_collinear])

    if problem.intercept:
        columns = np.c_[columns, np.ones(len(columns))]
    is_free = np.ones((len(x), columns.shape[1]), bool)
    is_free[:, : len(features)] = _entries(support, features, tasks) != 0
    if (bounds := problem.bounds_of(features)) is not None:
        is_free[:, : len(features)] &= (bounds[0] < x) & (x < bounds[1])
    sum_row = None
    if problem.sum_to is not None:
        sum_row = np.pad(units[: len(features)], (0, columns.shape[1] - len(features)))
    n_rows = result.known_losses()[0].n_rows
    model = Model(datafit, z, columns, is_free, sum_row, float(n_rows[tasks.start % len(n_rows)]))
    errors = standard_errors(model)[:, : len(features)] * units[: len(features)]
    errors[:, is_collinear[: len(features)]] = np.nan

    separating = features[:0]
    if problem.loss_of.can_diverge:
        separating = find_separating(prepared, tasks.start, weighting, datafit, indices)
    return _Findings(errors, names, _names(prepared, separating[separating < problem.n_features]))


def _entries(x: sp.csc_array, features: Indices, tasks: slice) -> Floats:
    """(tasks, features), which hold all the entries of these tasks."""
    own = slice(x.indptr[tasks.start], x.indptr[tasks.stop])
    counts = np.diff(x.indptr[tasks.start : tasks.stop + 1])
    dense = np.zeros((len(counts), len(features)))
    dense[np.arange(len(counts)).repeat(counts), features.searchsorted(x.indices[own])] = x.data[own]
    return dense


def _names(prepared: Prepared, columns: Sequence[int] | Indices) -> tuple[str, ...]:
    """Covariates are mixed before they are fitted, so they go by one name."""
    problem = prepared.problem
    names = problem.matrix.column_names
    features = [column for column in columns if column < problem.n_features]
    named = [f"column {column}" if names is None else str(names[column]) for column in features]
    return (*named, *["the covariates"] * (len(features) < len(columns)))


def _with_separation(
    result: ResultRecord, prepared: Prepared, separating: dict[tuple[str, ...], list[int]]
) -> ResultRecord:
    reasons = [
        f"Rows{of_tasks(prepared.response, tasks)} are separable along {some(names, 20)}."
        for names, tasks in list(separating.items())[:_MOST_NOTES]
    ]
    message = (
        f"{' '.join(reasons)} With no penalty there is then no finite minimum: the size of those "
        "coefficients is arbitrary, and there are no standard errors. Keep the penalised fit instead."
    )
    if STATUSES.index(result.status) > STATUSES.index(Status.SEPARABLE):
        message += f" {result.message}"
    return as_separable(result, [task for tasks in separating.values() for task in tasks], message, Spill())
