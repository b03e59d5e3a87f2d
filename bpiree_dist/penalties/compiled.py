"""A penalty on a block's size, as kernels and the default method see it: two callbacks and their numbers."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numba import types

from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.compiler import Callback, callback, helper, kernel
from bpiree_dist.model.pointers import address, bits_of, caller, float_of, floats

_NUMBER, _PARAMETERS = types.float64, types.CPointer(types.float64)
_TERMS = types.UniTuple(_NUMBER, 3)(_NUMBER, _NUMBER, _PARAMETERS)
_SHRINK = _NUMBER(_NUMBER, _NUMBER, _NUMBER, _PARAMETERS)
terms_callback, shrink_callback = callback(_TERMS), callback(_SHRINK)
_call_terms, _call_shrink = caller(_TERMS), caller(_SHRINK)

Handle = tuple[int, int, int]
"""The addresses of `terms`, `shrink` and the parameters. Passing callbacks as such costs 6 µs each."""
_EXPONENT = 52
_KEPT_LEVELS = 128


class CompiledPenalty:
    is_exact = True
    """Whether the callbacks are the penalty itself, and no table of it."""

    def __init__(self, terms: Callback, shrink: Callback, parameters: Floats, convex: bool) -> None:
        self._terms, self._parameters, self.convex = terms, parameters, convex
        self.handle = terms.__wrapper_address__(), shrink.__wrapper_address__(), address(parameters)
        self._knots = lru_cache(_KEPT_LEVELS)(lambda _: np.zeros(0 if convex else 2048))
        """For each λ, what `_thresholds` has found so far."""

    def value(self, sizes: Floats, lam: float) -> Floats:
        """The penalty less its value at zero."""
        values = np.empty(sizes.shape)
        _terms_each(self.handle, lam, np.ascontiguousarray(sizes).ravel(), 0, values.ravel())
        return values

    def total(self, sizes: Floats, lam: float, factor: Floats) -> Floats:
        """Σ factor·value over the last axis. `factor` is one row, or one for each row of the sizes."""
        totals = np.empty(sizes.shape[:-1])
        _totals(
            self.handle,
            lam,
            np.ascontiguousarray(sizes).reshape(-1, sizes.shape[-1]),
            factor.ravel(),
            totals.ravel(),
        )
        return totals

    def at_zero(self, lam: float) -> float:
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(self._terms(np.float64(0.0), lam, self._parameters)[0])

    def slope(self, sizes: Floats, lam: float) -> Floats:
        slopes = np.empty(sizes.shape)
        _terms_each(self.handle, lam, np.ascontiguousarray(sizes).ravel(), 1, slopes.ravel())
        return slopes

    def prox(self, v: Floats, step: Floats | float, lam: float) -> Floats:
        points, steps = np.broadcast_arrays(np.asarray(v, dtype=float), np.asarray(step, dtype=float))
        out = points.flatten()
        _prox_each(self.handle, float(lam), out, steps.flatten())
        return out.reshape(points.shape)

    def thresholds(self, lam: float, curvature: Floats, factor: Floats) -> Floats:
        """For each block, a gradient up to which it surely stays at zero; within 2% of the greatest."""
        out = np.empty(len(curvature))
        _thresholds(self.handle, lam, curvature, factor, self._knots(lam), out)
        return out

    def entry_lam(self, pull: float, step: float) -> float:
        """The least λ at which a block stays at zero, given its gradient and its 1/curvature per factor."""
        return _entry_lam(self.handle, pull * step, step)


@helper
def terms(penalty: Any, t: float, lam: float) -> tuple[float, float, float]:
    return _call_terms(penalty[0], (t, lam, floats(penalty[2], 0)))


@helper
def shrink(penalty: Any, v: float, step: float, lam: float) -> float:
    return _call_shrink(penalty[1], (v, step, lam, floats(penalty[2], 0)))


@helper
def best_size(penalty: Any, lam: float, now: float, wish: float, step: float, margin: float) -> float:
    """The prox of a block that has the size `now`, and would have the size `wish` without its penalty.

    A jump to or from zero must gain `margin` times its square, so that rounding cannot break a tie one
    way in a scan and the other way in a descent.
    """
    if step * lam == 0.0:
        return wish
    size = _call_shrink(penalty[1], (wish, step, lam, floats(penalty[2], 0)))
    if (size == 0.0) != (now == 0.0) and wish > 0.0:
        far, parameters = size + now, floats(penalty[2], 0)
        charge = (
            _call_terms(penalty[0], (far, lam, parameters))[0]
            - _call_terms(penalty[0], (0.0, lam, parameters))[0]
        )
        gain = far * (wish - 0.5 * far) - step * charge  # of standing there rather than at zero
        if (gain if now == 0.0 else -gain) < margin * far * far:
            return now
    return size


@kernel
def _terms_each(penalty: Handle, lam: float, sizes: Floats, order: int, out: Floats) -> None:
    at_zero = terms(penalty, 0.0, lam)
    for i in range(len(sizes)):
        value, slope, _ = terms(penalty, sizes[i], lam) if sizes[i] != 0.0 else at_zero
        out[i] = slope if order else value - at_zero[0]


@kernel
def _totals(penalty: Handle, lam: float, sizes: Floats, factors: Floats, out: Floats) -> None:
    (rows, blocks), at_zero = sizes.shape, terms(penalty, 0.0, lam)[0]
    for k in range(rows):
        total, first = 0.0, k * blocks if len(factors) > blocks else 0
        for j in range(blocks):
            if sizes[k, j] != 0.0:
                total += factors[first + j] * (terms(penalty, sizes[k, j], lam)[0] - at_zero)
        out[k] = total


@kernel
def _prox_each(penalty: Handle, lam: float, points: Floats, steps: Floats) -> None:
    for i in range(len(points)):
        if steps[i] * lam > 0.0:
            points[i] = math.copysign(shrink(penalty, abs(points[i]), steps[i], lam), points[i])


@kernel
def _entry_lam(penalty: Handle, wish: float, step: float) -> float:
    low, high = 0, 2046 << _EXPONENT  # bisecting on the bits covers every scale
    while high - low > 1:
        middle = low + ((high - low) >> 1)
        if shrink(penalty, wish, step, float_of(middle)) > 0.0:
            low = middle
        else:
            high = middle
    return float_of(high) if low else 0.0


@kernel
def _thresholds(
    penalty: Handle, lam: float, curvature: Floats, factor: Floats, knots: Floats, out: Floats
) -> None:
    """The threshold is concave in curvature/factor, so its chords between powers of 2 lie below it.

    `knots` has the threshold at each power, or a zero until that is needed. A convex penalty has none.
    """
    if len(knots) == 0 or lam == 0.0:
        slope = terms(penalty, 0.0, lam)[1] if lam > 0.0 else 0.0
        for j in range(len(out)):
            out[j] = factor[j] * slope if (curvature[j] > 0.0) & (factor[j] < math.inf) else math.inf
        return
    for j in range(len(out)):
        ratio = curvature[j] / factor[j]
        if not 0.0 < ratio < math.inf:
            out[j] = 0.0 if ratio > 0.0 else math.inf
        else:
            below = min(max(bits_of(ratio) >> _EXPONENT, 1), 2045)
            for knot in range(below, below + 2 if knots[below] * knots[below + 1] == 0.0 else 0):
                step, low, high = float_of(2046 - knot << _EXPONENT), 0, 2046 << _EXPONENT
                while knots[knot] == 0.0 and high - low > 1 << 40:
                    middle = low + ((high - low) >> 1)
                    if shrink(penalty, float_of(middle), step, lam) > 0.0:
                        high = middle
                    else:
                        low = middle
                if knots[knot] == 0.0:  # threads that meet here write the same number
                    knots[knot] = float_of(low) * float_of(knot << _EXPONENT)
            share = ratio * float_of(2046 - below << _EXPONENT) - 1.0
            out[j] = factor[j] * (knots[below] + share * (knots[below + 1] - knots[below]))
