"""Check what the user gave, and build the problem from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.inputs import Inputs, load_inputs
from bpiree_dist.data.inputs.labelled import as_labelled
from bpiree_dist.data.wording import some
from bpiree_dist.errors import InputError
from bpiree_dist.fitting.features import find_features
from bpiree_dist.fitting.options import Options
from bpiree_dist.fitting.outcomes import Result
from bpiree_dist.losses import Loss, as_loss
from bpiree_dist.losses.own import as_shipped
from bpiree_dist.model.arrays import Array, Floats
from bpiree_dist.model.memory import resolve_memory
from bpiree_dist.model.problem import Problem
from bpiree_dist.model.response import Response
from bpiree_dist.penalties import Penalty

_LABELS_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class Prepared:
    problem: Problem
    response: Response
    x0: sp.csc_array | None
    options: Options
    memory: int
    inputs: Inputs


def prepare(A: Any, B: Any, penalty: Penalty, options: Options) -> Prepared:
    if not isinstance(penalty, Penalty):
        raise InputError(
            f"penalty must be a penalty object, such as Lp(0.5), Log(0.1) or L1(), not {penalty!r}"
        )
    loss, memory = as_loss(options.loss), resolve_memory(options.memory)
    inputs = load_inputs(A, B, memory=memory, match=options.match, drop_missing=options.drop_missing)
    q = inputs.matrix.shape[1]
    weights = _row_weights(inputs.for_rows("sample_weight", options.sample_weight), inputs, loss)
    response = _response(inputs, loss, weights)
    factor = inputs.for_columns("penalty_factor", options.penalty_factor)
    problem = Problem(
        inputs.matrix,
        loss,
        penalty,
        row_weights=weights,
        penalty_factor=None if factor is None else nonnegative_vector("penalty_factor", factor, q, "column"),
        intercept=options.intercept,
        standardize=options.standardize,
        positive=options.positive,
    )
    x0 = None if options.x0 is None else _starting_point(options.x0, inputs, options.positive)
    return Prepared(problem, response, x0, options, memory, inputs)


def real_array(name: str, values: Any) -> Floats:
    try:
        array = np.asarray(values)
        if array.dtype.kind in "biufO":
            return array.astype(np.float64)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be an array of real numbers")


def nonnegative_vector(name: str, values: Any, length: int, item: str) -> Floats:
    vector = real_array(name, values)
    if vector.shape != (length,):
        raise InputError(
            f"{name} must have one value for each {item} of A, shape ({length},), not {vector.shape}"
        )
    if not 0 <= vector.min() <= vector.max() < np.inf:
        bad = np.flatnonzero(~(np.isfinite(vector) & (vector >= 0)))
        raise InputError(f"{name} must be finite and not negative, but {name}[{bad[0]}] is {vector[bad[0]]}")
    return vector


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
    return weights / weights.sum() if loss.averaged else weights


def _response(inputs: Inputs, loss: Loss, weights: Floats | None) -> Response:
    if not as_shipped(loss).labels:
        if inputs.labels is not None:
            raise InputError(f"B holds text ({_some(inputs.labels)}), which only the logistic loss can fit")
        return Response(inputs.responses, inputs.is_vector)
    raw = Response(inputs.responses)
    counted = slice(None) if weights is None else weights > 0
    step = max(1, _LABELS_AT_ONCE // inputs.matrix.shape[0])
    values = np.empty(0)
    for start in range(0, raw.n_tasks, step):
        tasks = raw.tasks(start, min(start + step, raw.n_tasks))[:, counted]
        values = np.union1d(values, tasks)
        if len(values) != 2:
            found = values if inputs.labels is None else inputs.labels[values.astype(int)]
            hint = ". For more, give a 0/1 column for each class, or use SparseClassifier" * (len(values) > 2)
            raise InputError(
                f"the logistic loss needs exactly two classes, but B has {len(values)}: {_some(found)}{hint}"
            )
        if len(flat := np.flatnonzero(np.ptp(tasks, axis=1) == 0)):
            raise InputError(
                f"the logistic loss needs exactly two classes, but task {start + flat[0]} has one"
            )
    classes = values if inputs.labels is None else inputs.labels[values.astype(int)]
    return Response(inputs.responses, inputs.is_vector, classes, float(values[1]))


def _some(values: Array) -> str:
    return ", ".join(map(repr, values[:5].tolist())) + (", ..." if len(values) > 5 else "")


def _starting_point(x0: Any, inputs: Inputs, positive: bool) -> sp.csc_array:
    shape, tasks = (inputs.matrix.shape[1], inputs.responses.shape[1]), None
    if isinstance(x0, Result):
        x0, tasks = _on_these_columns(x0, inputs), x0.task_names
    elif (table := as_labelled(x0, "x0", inputs.columns, inputs.memory)) is not None:
        x0, tasks = inputs.for_columns("x0", table), table.column_names
    if not sp.issparse(x0) or x0.dtype.kind == "c":
        x0 = real_array("x0", x0)
    if x0.shape != shape and not (x0.shape == shape[:1] and shape[1] == 1):
        wanted = shape[:1] if shape[1] == 1 else shape
        raise InputError(f"x0 must have the shape of the answer, {wanted}, not {x0.shape}")
    start = sp.csc_array(x0.reshape(shape), dtype=np.float64, copy=True)
    start = start[:, _order_of_tasks(tasks, inputs.responses.column_names)]
    start.sum_duplicates()
    start.eliminate_zeros()
    if not np.isfinite(start.data).all():
        raise InputError("x0 holds NaN or infinity")
    if positive and (start.data < 0).any():
        raise InputError("x0 has negative entries, but positive=True")
    return start


def _on_these_columns(fit: Result, inputs: Inputs) -> sp.coo_array:
    x = fit.x_sparse.tocoo()
    used, position = np.unique(x.row.astype(np.int64), return_inverse=True)
    try:
        columns, swapped = find_features(fit, used, inputs.matrix, "give its x_sparse")
    except InputError as error:
        raise InputError(f"x0: {error}") from None
    values = np.where(swapped[position], -x.data, x.data)
    return sp.coo_array((values, (columns[position], x.col)), shape=(inputs.matrix.shape[1], x.shape[1]))


def _order_of_tasks(given: Sequence[str] | None, wanted: Sequence[str] | None) -> list[int] | slice:
    """A start that shares no task with B is one for other responses, and is taken as it stands."""
    if given is None or wanted is None or list(given) == list(wanted) or set(given).isdisjoint(wanted):
        return slice(None)
    places = {name: index for index, name in enumerate(given)}
    if len(places) < len(given) or places.keys() != set(wanted):
        raise InputError(f"x0 has the tasks {some(given)}, but B has {some(wanted)}")
    return [places[name] for name in wanted]
