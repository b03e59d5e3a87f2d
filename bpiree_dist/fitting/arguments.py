"""Arguments that hold numbers for rows, columns or tasks, checked and put in the order of A and B."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bpiree_dist.data.inputs.labelled import as_labelled, pair_with
from bpiree_dist.data.inputs.matching import Axis
from bpiree_dist.data.spelling import respelt
from bpiree_dist.data.wording import some
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array, Floats


def real_array(name: str, values: Any) -> Floats:
    """A copy, with NaN for what is masked."""
    try:
        array = np.asarray(values)
        if array.dtype.kind in "biufO":
            array = array.astype(np.float64)
            return np.where(values.mask, np.nan, array) if np.ma.isMaskedArray(values) else array
    except OverflowError:
        raise InputError(f"{name} is out of range: it holds a number too large for float64") from None
    except TypeError, ValueError:
        pass
    raise InputError(f"{name} must be an array of real numbers")


def nonnegative_vector(
    name: str, values: Any, length: int, item: str, may_be_infinite: bool = False
) -> Floats:
    vector = real_array(name, values)
    if vector.shape != (length,):
        raise InputError(
            f"{name} must have one value for each {item} of A, shape ({length},), not {vector.shape}"
        )
    is_right = (vector >= 0) & (may_be_infinite | (vector < np.inf))
    if not is_right.all():
        wanted = "a number that is not negative" if may_be_infinite else "finite and not negative"
        bad = is_right.argmin()
        raise InputError(f"{name} must be {wanted}, but {name}[{bad}] is {vector[bad]}")
    return vector


def offset_for(
    given: Any,
    rows: Axis,
    tasks: int,
    task_names: Sequence[str] | None,
    memory: int,
    match: str = "auto",
    counted: Array | None = None,
) -> Floats:
    """A (1, n) or (tasks, n) array. Rows outside the mask `counted` need no value."""
    n, names = rows.length, None
    if (table := as_labelled(given, "offset", rows, memory)) is not None:
        given, names = pair_with(rows, table, "offset", memory, match, counted), table.column_names
    offset = real_array("offset", given)
    if offset.shape not in ((), (n,), (n, 1), (n, tasks)):
        wanted = f"({n},)" + f" or ({n}, {tasks})" * (tasks > 1)
        raise InputError(f"offset must have one value for each row of A, shape {wanted}, not {offset.shape}")
    offset = offset.reshape(n, -1) if offset.ndim else np.full((n, 1), offset)
    if offset.shape[1] > 1:
        offset = offset[:, order_of_tasks("offset", names, task_names)]
    if counted is not None:
        offset[~counted] = offset[counted.argmax()]
    for row, column in np.argwhere(~np.isfinite(offset))[:1]:
        advice = ". A row with no exposure says nothing: leave it out, or give it a weight of 0"
        raise InputError(
            f"offset holds {offset[row, column]} at row {row} (counting from 0)"
            + advice * bool(offset[row, column] == -np.inf)
        )
    return np.ascontiguousarray(offset.T)


def order_of_tasks(name: str, given: Sequence[str] | None, wanted: Sequence[str] | None) -> list[int] | slice:
    """Columns that share no name with B's are taken as they stand."""
    if given is None or wanted is None:
        return slice(None)
    given = respelt(given, wanted)
    if given == list(wanted) or set(given).isdisjoint(wanted):
        return slice(None)
    places = {task: index for index, task in enumerate(given)}
    if len(places) < len(given) or places.keys() != set(wanted):
        raise InputError(f"{name} has the tasks {some(given)}, but B has {some(wanted)}")
    return [places[task] for task in wanted]
