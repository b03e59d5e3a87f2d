"""Put a method's fits together with all that their results must keep."""

from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.inputs.new_rows import column_groups
from bpiree_dist.fitting.covariates import split_covariates
from bpiree_dist.fitting.outcomes import Path, Result
from bpiree_dist.fitting.prediction import training_means
from bpiree_dist.fitting.preparation import Prepared
from bpiree_dist.methods.base import Method, Run, Solution
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.result import Sweep
from bpiree_dist.model.sheets import unassembled


def as_path(
    prepared: Prepared,
    method: Method,
    run: Run,
    fits: list[Solution],
    history: list[Sweep],
    features: dict[str, Any],
) -> Path:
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
    xs, coefficients = split_covariates(prepared.basis, [unassembled(fit, "x") for fit in fits], run.spill)
    means = training_means(problem.matrix.features, xs, prepared.memory)
    results = [
        Result(
            x_sparse=x,
            intercept=_intercept(prepared, fit),
            lam=fit.lam if response.lams is None else cast(float, response.lams),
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
            **features,
        )
        for fit, x, own, baseline in zip(fits, xs, coefficients, baselines, strict=True)
    ]
    return Path(results, passes, run.early_stop)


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
