"""Put a method's fits together with all that their results must keep."""

from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.inputs.new_rows import column_groups
from bpiree_dist.fitting.covariates import split_covariates
from bpiree_dist.fitting.prediction import training_means
from bpiree_dist.fitting.preparation import Prepared
from bpiree_dist.methods.base import Method, Run, Solution
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.path import PathRecord
from bpiree_dist.model.result import ResultRecord, Sweep
from bpiree_dist.model.sheets import unassembled
from bpiree_dist.model.spill import Spill
from bpiree_dist.model.training import Training


class Driven(NamedTuple):
    """What the run of one penalty gives."""

    path: PathRecord
    solutions: list[Solution]
    prepared: Prepared
    """As the method had it."""
    spill: Spill


def as_path(
    prepared: Prepared,
    method: Method,
    run: Run,
    fits: list[Solution],
    history: list[Sweep],
    features: dict[str, Any],
) -> PathRecord:
    problem, response = prepared.problem, prepared.response
    baselines, bytes_read = _baselines(prepared, fits)
    passes = (run.bytes_read + bytes_read) / max(problem.matrix.nbytes, 1)
    settings = {
        "loss": repr(problem.loss),
        "penalty": repr(problem.penalty),
        "method": repr(method),
        "intercept": bool(problem.intercept),
        "standardize": bool(problem.standardize),
        "positive": bool(problem.positive),
        "memory": prepared.memory,
    }
    numbers = {"l2": problem.l2, "sum_to": problem.sum_to}
    settings |= {name: value for name, value in numbers.items() if value is not None}
    arrays = {"offset": response.offset, "bounds": problem.bounds, "allowed": response.allowed}
    settings |= {name: True for name, value in arrays.items() if value is not None}
    if prepared.options.sample_weight is not None and np.ptp(problem.weights()):
        settings["sample_weight"] = True
    training = _training(prepared, fits[0])
    xs, coefficients = split_covariates(prepared.basis, [unassembled(fit, "x") for fit in fits], run.spill)
    means = training_means(problem.matrix.features, xs, prepared.memory)
    results = [
        ResultRecord(
            x_sparse=x,
            intercept=_intercept(prepared, fit),
            lam=_lam(prepared, fit),
            objective=fit.objective,
            status=fit.status,
            optimality=fit.optimality,
            sweeps=run.sweeps,
            passes=passes,
            history=history,
            is_vector=response.is_vector,
            settings=settings,
            lam_max=run.lam_max,
            task_names=response.names,
            classes=response.classes,
            steps=run.steps,
            impute=problem.matrix.impute,
            means=means,
            baseline=baseline,
            loss_name=problem.loss_of.name,
            covariates=prepared.basis.covariates if prepared.basis else None,
            covariate_coefficients=own[:, 0] if own is not None and response.is_vector else own,
            task_objectives=fit.task_objectives,
            task_statuses=fit.task_statuses,
            task_losses=fit.losses if training else None,
            training=training,
            **features,
        )
        for fit, x, own, baseline in zip(fits, xs, coefficients, baselines, strict=True)
    ]
    return PathRecord(results, passes, run.early_stop)


def _lam(prepared: Prepared, fit: Solution) -> float:
    """It is an array where each task has its own."""
    response = prepared.response
    if fit.task_lams is not None and not response.is_vector:
        lams = np.asarray(fit.task_lams)
        return cast(float, lams) if len(lams) == response.n_tasks else fit.lam
    return fit.lam if response.lams is None else cast(float, response.lams)


def _training(prepared: Prepared, fit: Solution) -> Training | None:
    """None where an older checkpoint lacked the losses."""
    if fit.null_losses is None or fit.least_losses is None:
        return None
    problem = prepared.problem
    patterns = np.zeros(1, np.int64) if problem.gaps is None else problem.gaps.of_task
    if problem.joins_tasks or problem.loss_of.joins_tasks:
        patterns = patterns[:1]
    n_rows, totals = np.empty((2, problem.n_patterns))
    for pattern in range(problem.n_patterns):
        weighting = pattern * (problem.n_folds + 1)
        is_counted = problem.weights(weighting) > 0
        n_rows[pattern] = is_counted.sum() if prepared.repeats is None else prepared.repeats[is_counted].sum()
        totals[pattern] = problem.total_of(weighting)
    labels = problem.grouping.labels
    return Training(
        fit.null_losses,
        fit.least_losses,
        n_rows[patterns],
        totals[patterns],
        _count_choices(prepared),
        problem.n_unpenalised,
        problem.joins_tasks,
        None if labels is None else labels[: problem.n_features],
    )


def _count_choices(prepared: Prepared) -> Floats:
    """See `Training.n_choices`. A group that is allowed in part counts in part."""
    problem = prepared.problem
    allowed = prepared.response.allowed
    grouping = problem.grouping
    if allowed is None and problem.excluded is None:
        return np.array([float(grouping.count - len(problem.unpenalised_groups))])
    groups = grouping.groups_of(np.arange(problem.n_features))
    shares = ~np.isin(groups, problem.unpenalised_groups) / np.bincount(groups)[groups]
    if problem.excluded is not None:
        shares *= ~problem.excluded[: problem.n_features]
    counts = shares.sum(keepdims=True) if allowed is None else allowed.totals(shares)
    return counts.max(keepdims=True) if problem.joins_tasks else counts


def _intercept(prepared: Prepared, fit: Solution) -> float | Floats:
    if prepared.problem.loss_of.joins_tasks:  # only their differences matter
        return fit.intercept - fit.intercept.mean()
    return float(fit.intercept[0]) if prepared.response.is_vector else fit.intercept


def _baselines(prepared: Prepared, fits: list[Solution]) -> tuple[list[Any], int]:
    """What the loss keeps of the training rows at each fit, and the bytes of A that this read."""
    problem, matrix = prepared.problem, prepared.problem.matrix
    if problem.loss_of.baseline is None:
        return [None] * len(fits), 0
    x = sp.hstack([fit.x for fit in fits], format="csr")
    used = np.flatnonzero(np.diff(x.indptr))
    z, x = np.zeros((len(fits), matrix.shape[0])), x[used]
    for group in column_groups(matrix, used, max(min(prepared.memory // 8, 1 << 24), 1)):
        z += matrix.columns(used[group]).combine(np.ascontiguousarray(x[group].toarray().T))
    datafit = prepared.response.datafit(problem.loss_of, problem.weights(), 0, 1, 1).take(0)
    return [datafit.baseline(one[None]) for one in z], int(matrix.column_bytes(used).sum())
