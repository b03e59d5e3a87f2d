"""Checks of single options, with errors that name them."""

import math
from contextlib import suppress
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
    number = math.nan
    if isinstance(value, Real) and not isinstance(value, bool):
        with suppress(OverflowError):
            number = float(value)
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


def check_count(name: str, value: object, at_least: int = 1, at_most: int | None = None) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < at_least:
        raise InputError(f"{name} must be a whole number, at least {at_least}, not {value!r}")
    if at_most is not None and int(value) > at_most:
        raise InputError(f"{name} must be at most {at_most:,}, not {int(value):,}")
    return int(value)


def check_size(name: str, values: Any, largest: float, may_be_tiny: bool = False) -> None:
    """Refuse numbers so large, or so near zero, that their products would leave the range of float64."""
    sizes = np.abs(np.atleast_1d(np.asarray(values, float)))
    is_outside = sizes > largest
    if not may_be_tiny:
        is_outside |= (sizes > 0) & (sizes < 1 / largest)
    if is_outside.any():
        wanted = f"at most {largest:g}" if may_be_tiny else f"between {1 / largest:g} and {largest:g}"
        raise InputError(f"{name} is out of range: its size must be {wanted}, not {sizes[is_outside][0]:g}")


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
