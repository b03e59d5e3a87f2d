"""Check what the user gave, and build the problem from it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.inputs import Inputs, load_inputs
from bpiree_dist.data.inputs.labelled import as_labelled
from bpiree_dist.data.matrices.sparse_checks import check_sparse
from bpiree_dist.errors import InputError
from bpiree_dist.fitting.allowed import find_allowed
from bpiree_dist.fitting.arguments import nonnegative_vector, offset_for, order_of_tasks, real_array
from bpiree_dist.fitting.constraints import check_penalty_suits, check_start, check_sum, find_bounds
from bpiree_dist.fitting.covariates import Basis, add_covariates
from bpiree_dist.fitting.features import find_features
from bpiree_dist.fitting.gaps import separate_gaps
from bpiree_dist.fitting.groups import find_groups
from bpiree_dist.fitting.options import Options
from bpiree_dist.fitting.responses import make_response
from bpiree_dist.losses import Loss, Poisson, as_loss
from bpiree_dist.losses.own import as_shipped
from bpiree_dist.losses.survival_columns import time_first
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.memory import resolve_memory
from bpiree_dist.model.problem import Problem
from bpiree_dist.model.response import Response
from bpiree_dist.model.result import ResultRecord
from bpiree_dist.penalties import Penalty, Rows


@dataclass(frozen=True)
class Prepared:
    problem: Problem
    response: Response
    x0: sp.csc_array | None
    options: Options
    memory: int
    inputs: Inputs
    basis: Basis | None = None
    repeats: Floats | None = None
    """The row weights as they were given, where they are whole numbers and so count repeated rows."""


def prepare(A: Any, B: Any, penalty: Penalty, options: Options) -> Prepared:
    _check_penalty(penalty)
    loss, memory = as_loss(options.loss), resolve_memory(options.memory)
    shipped = as_shipped(loss)
    if options.intercept and shipped.joins_rows:
        raise InputError(f"{loss!r} has no intercept, since a constant changes nothing; leave intercept out")
    inputs = load_inputs(
        A,
        time_first(B) if shipped.response_columns else B,
        memory=memory,
        match=options.match,
        drop_missing=bool(options.drop_missing) if shipped.response_columns else options.drop_missing,
        covariates=options.covariates,
        may_be_status=not (isinstance(shipped, Poisson) or shipped.joins_tasks or shipped.response_columns),
        has_workers=options.client is not None or options.cluster is not None,
    )
    q = inputs.matrix.shape[1]
    weights = _row_weights(inputs.for_rows("sample_weight", options.sample_weight), inputs, loss)
    repeats = None if options.sample_weight is None or weights is None or (weights % 1).any() else weights
    if weights is not None and loss.averaged:
        weights = weights / weights.sum()
    inputs, gaps = separate_gaps(inputs, weights) if inputs.has_gaps else (inputs, None)
    response = make_response(inputs, shipped, weights)
    if options.offset is not None:
        counted = None if weights is None else weights > 0
        tasks = response.n_tasks, response.names
        offset = offset_for(options.offset, inputs.rows, *tasks, memory, options.match, counted)
        response = replace(response, offset=offset)
    response = replace(response, allowed=find_allowed(options.allowed, options.exclude, inputs, response))
    if (factor := inputs.for_columns("penalty_factor", options.penalty_factor)) is not None:
        factor = nonnegative_vector("penalty_factor", factor, q, "column", may_be_infinite=True)
    problem = Problem(
        inputs.matrix,
        loss,
        penalty,
        row_weights=weights,
        penalty_factor=factor,
        intercept=options.intercept,
        standardize=options.standardize,
        positive=options.positive,
        gaps=gaps,
        l2=float(options.l2) or None,
        bounds=find_bounds(options.bounds, inputs),
        sum_to=None if options.sum_to is None else float(options.sum_to),
    )
    check_sum(problem, response)
    x0 = None
    if options.x0 is not None:
        x0 = as_coefficients("x0", options.x0, inputs, response)
        check_start(x0, problem, response)
    basis = None
    if inputs.covariates is not None:
        problem, basis = add_covariates(problem, inputs.covariates, memory)
        x0 = None if x0 is None else basis.start(x0, options.x0, options.positive)
    return with_penalty(Prepared(problem, response, x0, options, memory, inputs, basis, repeats), penalty)


def with_penalty(prepared: Prepared, penalty: Penalty) -> Prepared:
    _check_penalty(penalty)
    if prepared.problem.gaps is not None and isinstance(penalty, Rows):
        raise InputError(
            'under Rows(...) all tasks share their rows, so give drop_missing=True, not "per_task"'
        )
    factor, q = prepared.problem.penalty_factor, prepared.problem.n_features
    penalty, groups = find_groups(penalty, prepared.inputs, None if factor is None else factor[:q])
    groups = prepared.basis.grouping(groups) if prepared.basis else groups
    problem = replace(prepared.problem, penalty=penalty, groups=groups)
    if problem.bounds is not None or problem.sum_to is not None:
        check_penalty_suits(problem)
    return replace(prepared, problem=problem)


def _check_penalty(penalty: Penalty) -> None:
    if not isinstance(penalty, Penalty):
        raise InputError(
            f"penalty must be a penalty object, such as Lp(0.5), Log(0.1) or L1(), not {penalty!r}"
        )


def _row_weights(sample_weight: Any, inputs: Inputs, loss: Loss) -> Floats | None:
    if sample_weight is None and inputs.kept_rows is None and not loss.averaged:
        return None
    n = inputs.matrix.shape[0]
    weights = (
        np.ones(n) if sample_weight is None else nonnegative_vector("sample_weight", sample_weight, n, "row")
    )
    if inputs.kept_rows is not None:
        weights = weights * inputs.kept_rows
    if not weights.any():
        raise InputError("sample_weight is zero for every row; at least one weight must be above zero")
    return weights


def as_coefficients(name: str, given: Any, inputs: Inputs, response: Response) -> sp.csc_array:
    """An array, table or result, as an X on these columns and tasks. `name` is what errors call it."""
    shape, tasks = (inputs.matrix.shape[1], response.n_tasks), None
    if isinstance(given, ResultRecord):
        given, tasks = _on_these_columns(name, given, inputs), given.task_names
    elif (table := as_labelled(given, name, inputs.columns, inputs.memory)) is not None:
        given, tasks = inputs.for_columns(name, table), table.column_names
    if sp.issparse(given):
        check_sparse(given, name)
    if not sp.issparse(given) or given.dtype.kind == "c":
        given = real_array(name, given)
    if given.shape != shape and not (given.shape == shape[:1] and shape[1] == 1):
        wanted = shape[:1] if shape[1] == 1 else shape
        raise InputError(f"{name} must have the shape of the answer, {wanted}, not {given.shape}")
    x = sp.csc_array(given.reshape(shape), dtype=np.float64, copy=True)
    x = x[:, order_of_tasks(name, tasks, response.names)]
    x.sum_duplicates()
    x.eliminate_zeros()
    if not np.isfinite(x.data).all():
        raise InputError(f"{name} holds NaN or infinity")
    return x


def _on_these_columns(name: str, fit: ResultRecord, inputs: Inputs) -> sp.coo_array:
    x = fit.x_sparse.tocoo()
    used, position = np.unique(x.row.astype(np.int64), return_inverse=True)
    try:
        columns, swapped = find_features(
            fit, used, inputs.matrix, "give its x_sparse" if name == "x0" else "give A as an array"
        )
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    values = np.where(swapped[position], -x.data, x.data)
    return sp.coo_array((values, (columns[position], x.col)), shape=(inputs.matrix.shape[1], x.shape[1]))
