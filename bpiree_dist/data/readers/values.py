"""Turn loosely typed values in memory into numbers, or into text labels."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from bpiree_dist.data.readers.options import setting
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array


def plain_array(values: Any, name: str) -> Array:
    """An ndarray, in which masked entries and None are NaN wherever the rest are numbers."""
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        kind = values.dtype.kind
        values = values.astype(values.dtype if kind in "fc" else np.float64 if kind in "biu" else object)
        values = values.filled(np.nan)
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"the rows of {name} differ in length") from None
    if array.ndim == 0:
        raise InputError(f"{name} must be an array, a table or the path of a file, not {values!r:.80}")
    if array.dtype.kind == "O" and not any(isinstance(item, str | bytes) for item in array.flat):
        return numbers_or_labels(array, name)
    return array


def numbers_or_labels(values: Array, name: str) -> Array:
    """Responses as numbers with NaN for a gap or, where they hold text, as text with "" for a gap."""
    if values.dtype.kind in "biuf":
        return values
    items = [None if _is_gap(item) else item for item in values.ravel().tolist()]
    held = [item for item in items if item is not None]
    if any(isinstance(item, str | bytes) for item in held):
        labels = [item.decode(errors="replace") if isinstance(item, bytes) else item for item in items]
        return np.array(["" if label is None else str(label) for label in labels]).reshape(values.shape)
    for item in held:
        if not isinstance(item, Real | np.bool_) and not hasattr(item, "as_integer_ratio"):
            raise InputError(f"{name} holds {item!r:.80}, a {type(item).__name__}, not a real number")
    try:
        return np.array([np.nan if item is None else float(item) for item in items]).reshape(values.shape)
    except OverflowError:
        raise InputError(f"{name} is out of range: it holds a number too large for float64") from None


def _is_gap(item: Any) -> bool:
    return (
        item is None
        or type(item).__name__ in ("NAType", "NaTType")
        or (isinstance(item, Real) and item != item)
    )


def stack_targets(
    name: str, columns: Sequence[Array], names: Sequence[str] | None, may_mix: bool = False
) -> Array:
    """Response columns side by side: all numbers, all labels, or where they may mix, objects."""
    if may_mix:
        return np.column_stack([column.astype(object) for column in columns])
    is_text = [column.dtype.kind == "U" for column in columns]
    if any(is_text) and not all(is_text):
        text, number = (names[i] if names else i for i in (is_text.index(True), is_text.index(False)))
        raise InputError(
            f"the responses in {name} mix text (column {text!r}) with numbers (column {number!r}): choose "
            f"among them with {setting('target')}, or name the rows' identifiers with {setting('id_column')}"
        )
    return np.column_stack(columns)
