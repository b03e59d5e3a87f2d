"""Describe a block's columns, under one fold's weights, for the scan."""

import math

from bpiree_dist.kernels.columns import frame_column
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.codes import ELASTIC_NET, LOG, LP, MCP, PenaltyCode
from bpiree_dist.model.compiler import kernel

# The rows of a frame. A gradient times the reach goes with the share of its threshold that it has reached.
CENTRE, UNIT, CURVATURE, FACTOR, REACH = range(5)


@kernel
def fill_frame(
    penalty: PenaltyCode,
    settings: tuple[float, float, bool, bool],
    mean: Floats,
    spread: Floats,
    frame: Floats,
) -> tuple[float, float, float]:
    """The settings are the loss's bound, the weights' sum, `intercept` and `standardize`. FACTOR is given.

    Returns the least and the greatest curvature/factor, and the sum of the columns' squared norms.
    """
    (kind, a, _), (bound, total, intercept, standardize) = penalty, settings
    softest, stiffest, squares, known, shape = math.inf, 0.0, 0.0, 0.0, 1.0
    for j in range(len(mean)):
        frame[CENTRE, j], frame[UNIT, j], norm = frame_column(
            mean[j], spread[j], total, intercept, standardize
        )
        squares += spread[j] + total * mean[j] * mean[j]
        frame[CURVATURE, j], frame[REACH, j], factor = bound * norm, 0.0, frame[FACTOR, j]
        if factor > 0.0 and norm > 0.0:
            ratio = bound * norm / factor
            softest, stiffest = ratio if ratio < softest else softest, ratio if ratio > stiffest else stiffest
            if kind != ELASTIC_NET and abs(ratio - known) > 1e-13 * ratio:  # standardised columns share one
                known = ratio
                if kind == LP or kind == LOG:
                    shape = ratio ** ((1.0 - a) / (2.0 - a) if kind == LP else 0.4)
                else:
                    stretch = ratio * (a if kind == MCP else a + 1.0)
                    shape = math.sqrt(stretch) if stretch < 1.0 else 1.0
            frame[REACH, j] = 1.0 / (factor * shape)
    return softest, stiffest, squares
