"""Checks of single options, with errors that name them."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Floats


def check_number(
    name: str,
    value: object,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """Return a finite number that lies within the given limits, as a float."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if (
        math.isfinite(number)
        and (above is None or number > above)
        and (at_least is None or number >= at_least)
        and (below is None or number < below)
        and (at_most is None or number <= at_most)
    ):
        return number
    limits = {"above": above, "at least": at_least, "below": below, "at most": at_most}
    wanted = " and ".join(f"{words} {limit:g}" for words, limit in limits.items() if limit is not None)
    raise InputError(f"{name} must be a finite number {wanted}".rstrip() + f", not {value!r}")


def check_count(name: str, value: object, at_least: int = 1) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= at_least:
        return int(value)
    raise InputError(f"{name} must be a whole number, at least {at_least}, not {value!r}")


def check_returned(
    owner: object, name: str, result: Any, *shapes: tuple[int, ...], may_overflow: bool = False
) -> Floats:
    """What a function of the user's own returned, as floats."""
    function = f"{type(owner).__name__}.{name}"
    array = np.asarray(result)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{function} must return an array of real numbers, not {result!r:.60}")
    if array.shape not in shapes:
        raise InputError(f"{function} returned the shape {array.shape}, where {shapes[0]} was expected")
    if not np.isfinite(array).all():
        if np.isnan(array).any():
            raise InputError(f"{function} returned NaN")
        if not may_overflow or array.min() == -np.inf:
            raise InputError(f"{function} returned infinity")
    return array.astype(np.float64, copy=False)
