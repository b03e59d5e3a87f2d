"""`allowed` and `exclude`: which entries of X may be nonzero."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.inputs import Inputs
from bpiree_dist.data.inputs.labelled import as_labelled
from bpiree_dist.data.matrices.sparse_checks import check_sparse
from bpiree_dist.data.spelling import respelt
from bpiree_dist.data.wording import some
from bpiree_dist.errors import InputError
from bpiree_dist.fitting.arguments import order_of_tasks
from bpiree_dist.model.allowed import Allowed
from bpiree_dist.model.arrays import Indices
from bpiree_dist.model.response import Response

_SAMPLED_TASKS = 5


def find_allowed(allowed: Any, exclude: str | None, inputs: Inputs, response: Response) -> Allowed | None:
    """It lists the allowed entries or the others, whichever are fewer."""
    if allowed is None and exclude is None:
        return None
    shape = inputs.matrix.shape[1], response.n_tasks
    listed = sp.csc_array(shape, dtype=bool)
    lists_allowed = False
    if allowed is not None:
        listed, lists_allowed = _shorter_list(_mask(allowed, inputs, response))
    if exclude is not None:
        columns, tasks = _own_columns(inputs, response)
        own = sp.csc_array((np.ones(len(tasks), bool), (columns, tasks)), shape=shape)
        listed = sp.csc_array(listed > own if lists_allowed else listed + own)
    return listing(listed, lists_allowed)


def listing(listed: sp.csc_array, lists_allowed: bool) -> Allowed:
    """From the q×t entries that are allowed, or else those that are not."""
    listed.sort_indices()
    return Allowed(listed.indptr.astype(np.int64), listed.indices.astype(np.int64), lists_allowed)


def fits_itself(inputs: Inputs, response: Response) -> bool:
    """Whether B is A, as far as a few of its columns show, and each task may use its own column."""
    q = inputs.matrix.shape[1]
    if response.matrix.shape[1] != q or response.n_tasks != q or q < 2:
        return False
    tasks = np.unique(np.linspace(0, q - 1, _SAMPLED_TASKS).astype(np.int64))
    if response.allowed and not response.allowed.of(tasks).contains(tasks, np.arange(len(tasks))).all():
        return False
    responses = response.matrix.columns(tasks).dense()
    return bool(responses.any() and np.array_equal(inputs.matrix.columns(tasks).dense(), responses))


def _mask(given: Any, inputs: Inputs, response: Response) -> Any:
    """q×t booleans in the order of A's columns and B's tasks, dense or CSC."""
    shape = inputs.matrix.shape[1], response.n_tasks
    names = None
    if (table := as_labelled(given, "allowed", inputs.columns, inputs.memory)) is not None:
        given = inputs.for_columns("allowed", table)
        names = table.column_names

    if sp.issparse(given):
        check_sparse(given, "allowed")
    else:
        try:
            given = np.asarray(given)
        except ValueError:
            raise InputError("allowed must be an array of booleans, but its rows differ in length") from None
    if given.shape != shape and not (given.shape == shape[:1] and shape[1] == 1):
        advice = "; to keep a column out of all tasks, give it a penalty_factor of inf" * (given.ndim == 1)
        raise InputError(f"allowed must have the shape of X, {shape}, not {given.shape}{advice}")

    given = given.reshape(shape)
    values = given.tocoo().data if sp.issparse(given) else given
    if values.dtype != bool and (is_other := (values != 0) & (values != 1)).any():
        raise InputError(
            f"allowed must hold True and False, or 1 and 0, not {values[is_other].tolist()[0]!r}"
        )
    mask = sp.csc_array(given != 0) if sp.issparse(given) else given.astype(bool, copy=False)
    return mask[:, order_of_tasks("allowed", names, response.names)]


def _shorter_list(mask: Any) -> tuple[sp.csc_array, bool]:
    """The entries that are true, or else those that are false; and whether it is the former."""
    q, t = mask.shape
    if 2 * (mask.nnz if sp.issparse(mask) else np.count_nonzero(mask)) <= q * t:
        return sp.csc_array(mask), True
    return sp.csc_array(~(mask.toarray() if sp.issparse(mask) else mask)), False


def _own_columns(inputs: Inputs, response: Response) -> tuple[Indices, Indices]:
    """The entries at which a task meets its own column of A."""
    q = inputs.matrix.shape[1]
    features = inputs.matrix.column_names
    if response.strata is not None:
        raise InputError('exclude="self" needs tasks that are columns of A, not classes or survival times')
    if features is None or response.names is None:
        if response.n_tasks != q:
            raise InputError(
                f'exclude="self" pairs tasks with columns by position where A or B has no names, but A has '
                f"{q:,} columns and B {response.n_tasks:,}; name both, or give allowed"
            )
        return np.arange(q), np.arange(q)

    features = list(map(str, features))
    columns_named: dict[str, list[int]] = {}
    for column, name in enumerate(features):
        columns_named.setdefault(name, []).append(column)
    names = respelt(list(map(str, response.names)), features)
    pairs = [(column, task) for task, name in enumerate(names) for column in columns_named.get(name, ())]
    if not pairs:
        raise InputError(
            f'exclude="self" pairs tasks with columns by name, but none of B\'s ({some(names, 3)}) is among '
            f"A's ({some(features, 3)})"
        )
    columns, tasks = np.array(pairs).T
    return columns, tasks
