"""The shipped penalties on one entry of size t ≥ 0, less their value at zero."""

import math
from typing import Any

from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.codes import ELASTIC_NET, LOG, LP, MCP, PenaltyCode
from bpiree_dist.model.compiler import helper, kernel


@helper
def penalty_of(run: Any) -> PenaltyCode:
    return run.penalty_kind, run.penalty_a, run.penalty_b


@helper
def terms(penalty: PenaltyCode, lam: float, t: float) -> tuple[float, float, float]:
    """The penalty's value and its first two derivatives."""
    kind, a, b = penalty
    if kind == ELASTIC_NET:
        return lam * t * (a + 0.5 * b * t), lam * (a + b * t), lam * b
    if kind == LP:
        shifted = t + b
        if shifted == 0.0:
            return 0.0, math.inf, -math.inf
        power = lam * (math.sqrt(shifted) if a == 0.5 else shifted**a)
        slope = a * power / shifted
        value = power if b == 0.0 else -power * math.expm1(-a * math.log1p(t / b))
        return value, slope, (a - 1.0) * slope / shifted
    if kind == LOG:
        return lam * math.log1p(t / a), lam / (t + a), -lam / ((t + a) * (t + a))
    # MCP and SCAD: the slope falls evenly from λ at the knee to zero at a·λ.
    knee, span = (0.0, a) if kind == MCP else (lam, a - 1.0)
    if t < knee:
        return lam * t, lam, 0.0
    if t < a * lam:
        return lam * t - 0.5 * (t - knee) * (t - knee) / span, lam - (t - knee) / span, -1.0 / span
    return lam * lam * (a - 0.5 * span), 0.0, 0.0


@helper
def shrink(penalty: PenaltyCode, lam: float, v: float, stiffness: float) -> float:
    """The t ≥ 0 that minimises stiffness·(t − v)²/2 + penalty(t), for v ≥ 0."""
    kind, a, b = penalty
    pull = lam / stiffness
    if kind == ELASTIC_NET:
        return (v - pull * a) / (1.0 + pull * b) if v > pull * a else 0.0
    t = v
    if kind == LP:
        # The fixed point of reweighting, t = v − weight(t)/stiffness. Newton's steps reach it from above.
        for _ in range(60):
            slope = a * pull * (1.0 / math.sqrt(t + b) if a == 0.5 else (t + b) ** (a - 1.0))
            bend = (a - 1.0) * slope / (t + b)
            if not bend > -1.0:
                return 0.0
            fall = (t - v + slope) / (1.0 + bend)
            t -= fall
            if t <= 0.0:
                return 0.0
            if fall <= 1e-8 * t:
                break
    elif kind == LOG:
        square = (v + a) * (v + a) - 4.0 * pull
        if square < 0.0:
            return 0.0
        root = math.sqrt(square)
        t = 0.5 * (v - a + root) if v >= a else 2.0 * (v * a - pull) / (root + a - v)
    else:
        knee, span = (0.0, a) if kind == MCP else (lam, a - 1.0)
        soft = v - pull if v > pull else 0.0
        if stiffness * span > 1.0:
            if soft <= knee:
                return soft
            return v if v >= a * lam else knee + (soft - knee) / (1.0 - 1.0 / (stiffness * span))
        # Concave between the knee and a·λ, so the minimum lies to one side of that stretch.
        low, high = (soft if soft < knee else knee), (v if v > a * lam else a * lam)
        low_cost = 0.5 * stiffness * (low - v) * (low - v) + lam * low
        high_cost = 0.5 * stiffness * (high - v) * (high - v) + lam * lam * (a - 0.5 * span)
        return high if high_cost < low_cost else low
    return t if t > 0.0 and stiffness * t * (v - 0.5 * t) > terms(penalty, lam, t)[0] else 0.0


@helper
def best_value(
    penalty: PenaltyCode,
    lam: float,
    x: float,
    gradient: float,
    curvature: float,
    factor: float,
    positive: bool,
    margin: float,
) -> float:
    """Where one entry minimises the loss's quadratic bound plus factor·penalty.

    A jump to or from zero must gain `margin` times curvature·jump², so that rounding cannot break a
    tie one way in a scan and the other way in a refinement.
    """
    v = x - gradient / curvature
    if positive and v < 0.0:
        v = 0.0
    if factor * lam == 0.0:
        return v
    t = math.copysign(shrink(penalty, lam, abs(v), curvature / factor), v)
    if (t == 0.0) != (x == 0.0):
        jump = t - x
        charge = factor * terms(penalty, lam, abs(jump))[0]
        change = jump * (gradient + (0.5 + margin) * curvature * jump) + (charge if x == 0.0 else -charge)
        if change > 0.0:
            return x
    return t


@helper
def threshold(penalty: PenaltyCode, lam: float, stiffness: float) -> float:
    """The gradient at which an entry leaves zero: the least stiffness·t/2 + penalty(t)/t."""
    kind, a, b = penalty
    if kind == ELASTIC_NET or lam == 0.0:
        return lam * a
    if kind == LP and b == 0.0:
        return (
            stiffness * (2.0 * lam * (1.0 - a) / stiffness) ** (1.0 / (2.0 - a)) * (1.0 - 0.5 * a) / (1.0 - a)
        )
    if kind != LP and kind != LOG:
        reach = stiffness * (a if kind == MCP else a + 1.0)
        return lam * math.sqrt(reach) if reach < 1.0 else lam
    _, slope, bend = terms(penalty, lam, 0.0)
    if stiffness + bend >= 0.0:
        return slope
    low, high, t, halvings = 0.0, math.inf, (b if kind == LP else a), 0
    while True:
        value, slope, _ = terms(penalty, lam, t)
        if 0.5 * stiffness * t * t < value - t * slope:
            low = t
        else:
            high = t
        if halvings == 10:
            return 0.5 * stiffness * t + value / t
        halvings += high < math.inf
        t = 0.5 * (low + high) if high < math.inf else 8.0 * t


@helper
def resting_bound(penalty: PenaltyCode, lam: float, softest: float, stiffest: float) -> tuple[float, float]:
    """(a, b) such that an entry at zero surely stays while |gradient| ≤ a·factor + b·curvature.

    This holds for curvature/factor between `softest` and `stiffest`. The threshold is concave in that
    ratio, so its chord lies below it. The test spares almost every entry the exact prox.
    """
    if not softest <= stiffest:
        return 0.0, 0.0
    low = 0.999 * threshold(penalty, lam, softest)
    if stiffest < 1.001 * softest:
        return low, 0.0
    rise = (0.999 * threshold(penalty, lam, stiffest) - low) / (stiffest - softest)
    return low - rise * softest, rise


@kernel
def prox_each(penalty: PenaltyCode, lam: float, points: Floats, steps: Floats) -> None:
    """Replace each point by its prox."""
    for i in range(len(points)):
        if steps[i] * lam > 0.0:
            points[i] = math.copysign(shrink(penalty, lam, abs(points[i]), 1.0 / steps[i]), points[i])


@kernel
def terms_each(penalty: PenaltyCode, lam: float, sizes: Floats, out: Floats) -> None:
    for i in range(len(sizes)):
        out[0, i], out[1, i], out[2, i] = terms(penalty, lam, sizes[i])
