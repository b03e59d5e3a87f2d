"""Find the columns of A that `Groups` puts together."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from bpiree_dist.data.inputs import Inputs
from bpiree_dist.data.inputs.request import has_index
from bpiree_dist.data.wording import some
from bpiree_dist.errors import InputError
from bpiree_dist.fitting.arguments import real_array
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.grouping import Grouping
from bpiree_dist.penalties import Groups, Penalty, Rows


def find_groups(penalty: Penalty, inputs: Inputs, factor: Floats | None) -> tuple[Penalty, Grouping | None]:
    """Also gives the penalty with plain numbers for labels, as workers and checkpoints want it."""
    if isinstance(penalty, Rows):
        inner, grouping = find_groups(penalty.penalty, inputs, factor)
        return (penalty if grouping is None else replace(penalty, penalty=inner)), grouping
    if not isinstance(penalty, Groups):
        return penalty, None
    given = penalty.labels_or_size
    names, labels = _labels(given, inputs)
    weights = np.sqrt(np.bincount(labels)) if penalty.weights is None else _weights(penalty.weights, names)
    grouping = Grouping.from_labels(labels, weights)
    if factor is not None:
        first = np.unique(labels, return_index=True)[1]
        for column in np.flatnonzero(factor != factor[first[labels]])[:1]:
            group = labels[column]
            raise InputError(
                f"penalty_factor must be the same within each group, but group {names.tolist()[group]!r} "
                f"has {factor[first[group]]:g} and {factor[column]:g}"
            )
    plain = given if isinstance(given, Integral) else grouping.labels
    return Groups(penalty.penalty, plain, None if penalty.weights is None else grouping.weights), grouping


def _labels(given: Any, inputs: Inputs) -> tuple[Array, Indices]:
    """The distinct labels, sorted, and each column's place among them."""
    q = inputs.matrix.shape[1]
    if isinstance(given, Integral):
        if q % (size := int(given)):
            raise InputError(f"Groups of size {size} do not divide the {q:,} columns of A")
        return np.arange(q // size), np.arange(q) // size
    if isinstance(given, Mapping) and inputs.columns.names is None:
        if set(given) != set(range(q)):
            raise InputError("Groups has labels by column name, but A's columns have no names; give a list")
        given = [given[column] for column in range(q)]
    paired = inputs.for_columns("the labels of Groups", given)
    labels = paired if isinstance(paired, np.ndarray) else np.fromiter(paired, object, len(paired))
    if labels.shape != (q,):
        raise InputError(f"Groups needs one label for each of the {q:,} columns of A, not {labels.size:,}")
    for column in np.flatnonzero((labels != labels) | np.equal(labels.astype(object), None))[:1]:  # type: ignore[call-overload]
        raise InputError(f"Groups has no label for column {column} of A (counting from 0)")
    try:
        return np.unique(labels, return_inverse=True)
    except TypeError, ValueError:
        raise InputError("the labels of Groups must be all numbers or all text, one a column") from None


def _spelt(label: Any) -> str:
    """A file gives 7 as text where it names a row, and as 7.0 where it is a value."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def _weights(given: Any, names: Array) -> Floats:
    if isinstance(given, Mapping) or has_index(given):
        by_label = {_spelt(label): weight for label, weight in given.items()}
        if absent := [name for name in names.tolist() if _spelt(name) not in by_label]:
            raise InputError(f"the weights of Groups lack {some(absent)}")
        given = [by_label[_spelt(name)] for name in names.tolist()]
    weights = real_array("the weights of Groups", given)
    if weights.shape != names.shape:
        raise InputError(
            f"Groups needs one weight for each of its {len(names):,} groups, not {weights.size:,}"
        )
    for bad in np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))[:1]:
        raise InputError(
            f"the weights of Groups must be finite and not negative, "
            f"but {names.tolist()[bad]!r} has {weights[bad]}"
        )
    return weights
