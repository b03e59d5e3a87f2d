"""A user's own h as a table, by which kernels take its jumps and price its swaps.

The table's slope is h′ at 256 sizes an octave, and linear between them. It is within about 1e-6 of a
smooth h; reweighting with h′ itself does the rest.
"""

from typing import Any

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.checks import check_returned
from bpiree_dist.model.compiler import helper
from bpiree_dist.model.pointers import bits_of, float_of
from bpiree_dist.penalties.base import Penalty, ProxPenalty, innermost, is_shipped
from bpiree_dist.penalties.compiled import CompiledPenalty, shrink_callback, terms_callback
from bpiree_dist.penalties.magnitudes import Absolute
from bpiree_dist.penalties.own import is_plain

_SHIFT = 44  # a size's bits above this number its node
_FIRST, _LAST = (1023 - 70) << 8, (1023 + 70) << 8


def compile_penalty(penalty: Penalty) -> CompiledPenalty:
    inner = innermost(penalty)
    if is_shipped(inner) and isinstance(inner, ProxPenalty):
        return inner.compiled()
    if type(inner.g) is not Absolute or not is_plain(inner, "value", "weight", "_level", "_slope"):
        raise InputError(
            f"the default method takes a penalty of your own that is λ·h(|x|), and {type(inner).__name__} "
            "has another g or formula; pass method=BPIREe()"
        )
    return TabulatedPenalty(inner)


@helper
def _look_up(t: float, lam: float, table: Any) -> tuple[float, float, float]:
    """The table holds its last node's number, and then each node's value and slope."""
    node = min((bits_of(t) >> _SHIFT) - _FIRST, int(table[0]))
    if node < 0:
        slope = lam * table[1] / float_of(_FIRST << _SHIFT)
        return slope * t, slope, 0.0
    start, slope, bend = float_of((node + _FIRST) << _SHIFT), table[2 * node + 2], 0.0
    if node < table[0]:
        bend = (table[2 * node + 4] - slope) / (float_of((node + _FIRST + 1) << _SHIFT) - start)
    past = t - start
    return (
        lam * (table[2 * node + 1] + past * (slope + 0.5 * bend * past)),
        lam * (slope + bend * past),
        lam * bend,
    )


@terms_callback
def _terms(t: float, lam: float, table: Any) -> Any:
    return _look_up(t, lam, table)


@shrink_callback
def _shrink(v: float, step: float, lam: float, table: Any) -> float:
    """The best of zero and the least and the largest fixed point of reweighting."""
    best = least_cost = 0.0
    for side in range(2):
        t = v * side
        for _ in range(200):
            _, slope, bend = _look_up(t, step * lam, table)
            fall = (t - v + slope) / (1.0 + bend if bend > -0.9 else 1.0)
            t = max(t - fall, 0.0)
            if t == 0.0 or abs(fall) <= 1e-13 * t:
                break
        cost = t * (0.5 * t - v) + _look_up(t, step * lam, table)[0]
        if cost < least_cost:
            best, least_cost = t, cost
    return best


class TabulatedPenalty(CompiledPenalty):
    is_exact = False

    def __init__(self, penalty: Penalty) -> None:
        self._penalty, name = penalty, type(penalty).__name__
        self._at_zero = float(self._call("h", np.zeros(1))[0])
        sizes = (np.arange(_FIRST, _LAST + 1) << _SHIFT).view(np.float64)
        with np.errstate(all="ignore"):
            broken = np.flatnonzero(~np.isfinite(penalty.h(sizes.copy()) + penalty.h_prime(sizes.copy())))
        if len(broken) and sizes[broken[0]] > 10:  # a formula may overflow far beyond any coefficient
            sizes = sizes[: broken[0]]
        values, slopes = self.value(sizes, 1.0), self.slope(sizes, 1.0)
        steps = np.diff(sizes) * (slopes[1:] + slopes[:-1]) / 2
        integral = np.cumsum(np.append(max(values[0], sizes[0] * slopes[0]), steps))
        usual = np.searchsorted(sizes, 1.0)
        wrong = np.abs(integral - values) > 0.02 * integral + 1e-9 * (abs(self._at_zero) + integral[usual])
        if (wrong & (sizes < 1e6)).any():
            raise InputError(
                f"{name}.h_prime is not the derivative of {name}.h, at u = {sizes[wrong][0]:.3g}"
            )
        if (rising := np.diff(slopes) > 1e-6 * slopes[:-1] + 1e-12 * slopes[0]).any():
            raise InputError(f"{name}.h must be concave, but h_prime rises at u = {sizes[1:][rising][0]:.3g}")
        if not slopes[0] > 0:
            raise InputError(f"{name}.h must be increasing, but h_prime is 0 near u = 0")
        table = np.append(len(sizes) - 1, np.column_stack([integral, slopes]))
        super().__init__(_terms, _shrink, table, convex=bool(slopes[0] == slopes[-1]))

    def value(self, sizes: Floats, lam: float) -> Floats:
        return lam * (self._call("h", sizes) - self._at_zero)

    def total(self, sizes: Floats, lam: float, factor: Floats) -> Floats:
        return (self.value(sizes, lam) * np.where(sizes > 0, factor, 0.0)).sum(axis=-1)

    def at_zero(self, lam: float) -> float:
        return lam * self._at_zero

    def slope(self, sizes: Floats, lam: float) -> Floats:
        slopes = self._call("h_prime", np.maximum(sizes, 1e-30))  # it may be infinite at zero
        if (slopes < 0).any():
            name = type(self._penalty).__name__
            raise InputError(f"{name}.h_prime returned {slopes.min():g}, but h must be increasing")
        return lam * slopes

    def _call(self, name: str, sizes: Floats) -> Floats:
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            return check_returned(
                self._penalty, name, getattr(self._penalty, name)(sizes.copy()), sizes.shape
            )
