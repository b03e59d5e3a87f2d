"""Try the update of every entry of a block, given its gradients, and rank the entries for the next pools."""

import math
from typing import Any

import numpy as np

from bpiree_dist.arrays import Floats, Indices
from bpiree_dist.kernels.compiler import helper, kernel
from bpiree_dist.kernels.penalties import best_value, resting_bound
from bpiree_dist.kernels.ranking import rank_key, replace_least
from bpiree_dist.model.codes import PenaltyCode

PROBE = np.dtype(
    [
        ("lam", "f8"),
        ("residual_sum", "f8"),
        ("scale", "f8"),
        ("tolerance", "f8"),
        ("fold", "i8"),
        ("tier", "i8"),  # the probes of one lane count down to 1
        ("cursor", "i8"),  # its entries that no block has met yet are support[cursor:support_stop]
        ("support_stop", "i8"),
        ("heap_start", "i8"),
        ("heap_size", "i8"),
        ("lam_max", "f8"),  # sought where it is not negative; such a probe stands for λ = ∞
        ("largest_move", "f8"),
        ("movers", "i8"),
    ]
)
# The rows of a frame, which describes a block's columns under one fold's weights.
CENTRE, UNIT, CURVATURE, FACTOR, REACH = range(5)
SCAN_MARGIN = 1e-9


@helper
def _raise_lam_max(
    penalty: PenaltyCode, lam: float, gradient: float, curvature: float, factor: float, positive: bool
) -> float:
    """The least λ, no less than `lam`, at which an entry at zero stays there."""
    low, high = 0.0, math.inf
    lam = lam if lam > 0.0 else -abs(gradient)
    trial = abs(lam)
    while high > low * (1.0 + 1e-15) and trial > 1e-300:
        if best_value(penalty, trial, 0.0, gradient, curvature, factor, positive, 0.0) != 0.0:
            low = trial
        elif trial == lam:
            return lam
        else:
            high = trial
        trial = 4.0 * low if high == math.inf else 0.25 * high if low == 0.0 else 0.5 * (low + high)
    return high if low > 0.0 else 0.0


@kernel
def scan_block(
    penalty: PenaltyCode,
    positive: bool,
    first_column: int,
    products: Floats,
    frames: Floats,
    ranges: Floats,
    probes: Any,
    support: Indices,
    values: Floats,
    tiers: Indices,
    heaps: Indices,
) -> None:
    """`products` holds residual·column for each probe and column, and is overwritten.

    `tiers` notes, for the lane in hand, the first probe at which each column would move.
    """
    width = products.shape[1]
    for p in range(len(probes)):
        probe, gradients = probes[p], products[p]
        frame = frames[probe.fold]
        for j in range(width):
            gradient = (gradients[j] - frame[CENTRE, j] * probe.residual_sum) * frame[UNIT, j]
            gradients[j] = gradient if frame[CURVATURE, j] > 0.0 else 0.0
        softest, stiffest = ranges[probe.fold, 0], ranges[probe.fold, 1]
        per_factor, per_curvature = resting_bound(penalty, probe.lam, softest, stiffest)
        if probe.lam_max >= 0.0:
            per_factor = math.inf
        in_support = support[probe.cursor] - first_column if probe.cursor < probe.support_stop else width
        for j in range(width):
            x, gradient, curvature, factor = 0.0, gradients[j], frame[CURVATURE, j], frame[FACTOR, j]
            if j == in_support:
                x = values[probe.cursor] / frame[UNIT, j]
                gradients[j] = 0.0
                probe.cursor += 1
                in_support = (
                    support[probe.cursor] - first_column if probe.cursor < probe.support_stop else width
                )
            elif abs(gradient) <= per_factor * factor + per_curvature * curvature and factor > 0.0:
                continue
            if curvature > 0.0:
                target = best_value(penalty, probe.lam, x, gradient, curvature, factor, positive, SCAN_MARGIN)
                move = abs(target - x) * math.sqrt(curvature) / probe.scale
                if move > probe.largest_move:
                    probe.largest_move = move
                if move > probe.tolerance and x == 0.0:
                    probe.movers += 1
                    if tiers[j] == 0:
                        tiers[j] = probe.tier
        if probe.tier > 1:
            continue

        heap, leader, per_scale = heaps[probe.heap_start :], 0, 1.0 / probe.scale
        for j in range(width):
            pull = -gradients[j] if positive else abs(gradients[j])
            gradients[j] = pull if pull > 0.0 else 0.0
            key = rank_key(tiers[j], gradients[j] * frame[REACH, j] * per_scale, first_column + j)
            tiers[j] = 0
            if key > heap[0]:
                replace_least(heap, probe.heap_size, key)
                if gradients[j] * frame[REACH, j] > gradients[leader] * frame[REACH, leader]:
                    leader = j
        # The likeliest column goes first, so that few others get past the bound.
        for k in range(width + 1 if probe.lam_max >= 0.0 else 0):
            j = k - 1 if k else leader
            curvature, factor = frame[CURVATURE, j], frame[FACTOR, j]
            if factor > 0.0 and gradients[j] > (
                per_factor * factor + per_curvature * curvature if k else 0.0
            ):
                probe.lam_max = _raise_lam_max(
                    penalty, probe.lam_max, -gradients[j], curvature, factor, positive
                )
            if k == 0:
                per_factor, per_curvature = resting_bound(penalty, probe.lam_max, softest, stiffest)
