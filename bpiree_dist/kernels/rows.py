"""Exact steps on whole rows of X. With one task a row is one entry."""

import math

from bpiree_dist.kernels.columns import add_scaled, inner
from bpiree_dist.kernels.penalties import best_value
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.codes import PenaltyCode
from bpiree_dist.model.compiler import helper, kernel


@helper
def _best_row(
    penalty: PenaltyCode,
    lam: float,
    x: Floats,
    gradient: Floats,
    curvature: float,
    factor: float,
    positive: bool,
    margin: float,
    out: Floats,
) -> None:
    """out = the best row less x. The penalty sees only the row's length, so this is one entry's problem."""
    for k in range(len(x)):
        out[k] = x[k] - gradient[k] / curvature
        if positive and out[k] < 0.0:
            out[k] = 0.0
    now, wish = math.sqrt(inner(x, x)), math.sqrt(inner(out, out))
    length = best_value(penalty, lam, now, curvature * (now - wish), curvature, factor, False, margin)
    for k in range(len(x)):
        out[k] = (out[k] * (length / wish) if wish > 0.0 else 0.0) - x[k]


@kernel
def measure_rows(
    penalty: PenaltyCode,
    lam: float,
    x: Floats,
    gradient: Floats,
    curvature: Floats,
    factor: Floats,
    positive: bool,
    margin: float,
    change: Floats,
    moves: Floats,
) -> None:
    """How far each row would move alone, times the root of its curvature. `change` is scratch."""
    for j in range(len(x)):
        moves[j] = 0.0
        if curvature[j] > 0.0:
            _best_row(penalty, lam, x[j], gradient[j], curvature[j], factor[j], positive, margin, change)
            moves[j] = math.sqrt(inner(change, change) * curvature[j])


@kernel
def step_rows(
    penalty: PenaltyCode,
    lam: float,
    x: Floats,
    gradient: Floats,
    gram: Floats,
    factor: Floats,
    positive: bool,
    margin: float,
    change: Floats,
) -> None:
    """Step each row in turn on the quadratic bound with this Gram matrix, keeping `gradient` up to date."""
    for j in range(len(x)):
        _best_row(penalty, lam, x[j], gradient[j], gram[j, j], factor[j], positive, margin, change)
        if inner(change, change) > 0.0:
            add_scaled(x[j], 1.0, change)
            for i in range(j + 1, len(x)):
                add_scaled(gradient[i], gram[j, i], change)
