"""B as the loss wants it: numbers, two classes, a task for each class, or several columns for one task."""

import numpy as np

from bpiree_dist.data.inputs import Inputs
from bpiree_dist.data.matrices.adapters import as_matrix
from bpiree_dist.errors import InputError
from bpiree_dist.fitting.wording import of_tasks
from bpiree_dist.losses.base import ShippedLoss
from bpiree_dist.losses.survival_columns import is_event_first, warn_of_censoring
from bpiree_dist.model.arrays import Array, Floats
from bpiree_dist.model.matrix import Matrix
from bpiree_dist.model.response import Response

_LABELS_AT_ONCE = 1 << 22


def make_response(inputs: Inputs, loss: ShippedLoss, weights: Floats | None) -> Response:
    if loss.labels:
        counted = slice(None) if weights is None else weights > 0
        return (_two_classes if loss.labels == 2 else _any_classes)(inputs, counted)
    if inputs.labels is not None:
        raise InputError(
            f"B holds text ({_some(inputs.labels)}), which only the logistic and multinomial losses can fit"
        )
    if not (columns := loss.response_columns):
        return Response(inputs.responses, inputs.is_vector)
    if (found := inputs.responses.shape[1]) != len(columns):
        raise InputError(f"{loss!r} needs {len(columns)} columns in B, {' and '.join(columns)}, not {found}")
    outcomes = _time_then_event(inputs.responses)
    strata = loss.strata(Response(outcomes).tasks(0, found))
    return Response(outcomes, True, strata=strata, columns_each=found)


def _time_then_event(outcomes: Matrix) -> Matrix:
    if (names := outcomes.column_names) is None:
        return outcomes
    columns = Response(outcomes).tasks(0, 2)
    if is_event_first(list(columns), names):
        outcomes = as_matrix(np.ascontiguousarray(columns[::-1].T), "B")
        outcomes.column_names = names = list(names)[::-1]
    warn_of_censoring(names[1])
    return outcomes


def _two_classes(inputs: Inputs, counted: Array | slice) -> Response:
    raw = Response(inputs.responses, inputs.is_vector)
    step = max(1, _LABELS_AT_ONCE // inputs.matrix.shape[0])
    values = np.empty(0)
    for start in range(0, raw.n_tasks, step):
        tasks = raw.tasks(start, min(start + step, raw.n_tasks))[:, counted]
        values = np.union1d(values, tasks)
        if len(values) > 2 or (len(values) < 2 and raw.n_tasks == 1):
            hint = '. For more, use loss="multinomial", or give a 0/1 column for each class'
            raise InputError(
                f"the logistic loss needs exactly two classes, but B has {len(values)}: "
                f"{_some(_labels(inputs, values))}{hint * (len(values) > 2)}"
            )
        if len(flat := np.flatnonzero(np.ptp(tasks, axis=1) == 0)):
            whose = of_tasks(raw, (start + flat).tolist())
            raise InputError(f"the logistic loss needs exactly two classes, but the rows{whose} have one")
    return Response(inputs.responses, inputs.is_vector, _labels(inputs, values), float(values[1]))


def _any_classes(inputs: Inputs, counted: Array | slice) -> Response:
    if (width := inputs.responses.shape[1]) != 1:
        raise InputError(f"the multinomial loss needs one label a row, but B has {width} columns")
    given = inputs.responses.columns(np.arange(1)).values
    given = given[:, 0] if isinstance(given, np.ndarray) else given.toarray()[:, 0]
    values = np.unique(given[counted])
    classes = _labels(inputs, values)
    if len(values) < 2:
        raise InputError(f"the multinomial loss needs two classes or more, but B has one: {_some(classes)}")
    if 2 * len(values) > max(len(given[counted]), 40):
        raise InputError(
            f"B has {len(values):,} values in {len(given[counted]):,} rows ({_some(classes)}), too many to "
            "be the classes that the multinomial loss needs"
        )
    if classes.dtype.kind == "f" and (classes % 1 == 0).all() and np.abs(classes).max() < 2**53:
        classes = classes.astype(np.int64)  # as a file or a table with gaps held them
    strata = np.minimum(values.searchsorted(given), len(values) - 1)
    members = as_matrix(np.eye(len(values), dtype=np.int8)[strata], "B")
    members.column_names = list(map(str, classes.tolist()))
    return Response(members, classes=classes, strata=strata)


def _labels(inputs: Inputs, values: Array) -> Array:
    return values if inputs.labels is None else inputs.labels[values.astype(int)]


def _some(values: Array) -> str:
    return ", ".join(map(repr, values[:5].tolist())) + (", ..." if len(values) > 5 else "")
