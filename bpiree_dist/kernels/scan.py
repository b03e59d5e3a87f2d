"""Try the update of every entry of a block, given its gradients, and rank the entries for the next pools."""

import math
from typing import Any

import numpy as np

from bpiree_dist.kernels.frames import CENTRE, CURVATURE, FACTOR, REACH, UNIT
from bpiree_dist.kernels.penalties import best_value, resting_bound
from bpiree_dist.kernels.ranking import rank_key, replace_least
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.codes import PenaltyCode
from bpiree_dist.model.compiler import helper, kernel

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


@helper
def _try_entries(
    penalty: PenaltyCode,
    positive: bool,
    first_column: int,
    gradients: Floats,
    frame: Floats,
    bound: tuple[float, float],
    probe: Any,
    support: Indices,
    values: Floats,
    tiers: Indices,
) -> None:
    """Note the largest move and the movers. Zeroes the support's gradients, so that it is not ranked."""
    curvatures, factors, (per_factor, per_curvature) = frame[CURVATURE], frame[FACTOR], bound
    start = 0
    while True:
        stop = support[probe.cursor] - first_column if probe.cursor < probe.support_stop else len(gradients)
        j = start
        while j < stop and j < len(gradients) and factors[np.uint64(j)] > 0.0:
            if (
                not abs(gradients[np.uint64(j)])
                <= per_factor * factors[np.uint64(j)] + per_curvature * curvatures[np.uint64(j)]
            ):
                break
            j += 1
        if j >= len(gradients):
            return
        x, gradient, start = 0.0, gradients[j], j + 1
        if j == stop:
            x, gradients[j] = values[probe.cursor] / frame[UNIT, j], 0.0
            probe.cursor += 1
        if curvatures[j] > 0.0:
            target = best_value(
                penalty, probe.lam, x, gradient, curvatures[j], factors[j], positive, SCAN_MARGIN
            )
            move = abs(target - x) * math.sqrt(curvatures[j]) / probe.scale
            if move > probe.largest_move:
                probe.largest_move = move
            if move > probe.tolerance and x == 0.0:
                probe.movers += 1
                tiers[j] = tiers[j] if tiers[j] else probe.tier


@helper
def _rank_entries(
    pulls: Floats, reach: Floats, first_column: int, probe: Any, tiers: Indices, heap: Indices
) -> int:
    """Offer each column to the lane's heap, and clear its tier. Returns the best of those that got in."""
    per_scale, size, leader = 1.0 / probe.scale, probe.heap_size, 0
    for j in range(len(pulls)):
        tiers[j] = rank_key(tiers[j], pulls[j] * reach[j] * per_scale, first_column + j)
    least = heap[0]
    for j in range(len(pulls)):
        key, tiers[j] = tiers[j], 0
        if key > least:
            replace_least(heap, size, key)
            least = heap[0]
            leader = j if pulls[j] * reach[j] > pulls[leader] * reach[leader] else leader
    return leader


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
    for p in range(len(probes)):
        probe, gradients = probes[p], products[p]
        frame, softest, stiffest = frames[probe.fold], ranges[probe.fold, 0], ranges[probe.fold, 1]
        residual_sum, opening = probe.residual_sum, probe.lam_max >= 0.0
        for j in range(len(gradients)):
            gradient = (gradients[j] - frame[CENTRE, j] * residual_sum) * frame[UNIT, j]
            gradients[j] = gradient if frame[CURVATURE, j] > 0.0 else 0.0
        bound = (math.inf, 0.0) if opening else resting_bound(penalty, probe.lam, softest, stiffest)
        _try_entries(penalty, positive, first_column, gradients, frame, bound, probe, support, values, tiers)
        if probe.tier > 1:
            continue
        pulls = gradients
        for j in range(len(pulls)):
            pull = -gradients[j] if positive else abs(gradients[j])
            pulls[j] = pull if pull > 0.0 else 0.0
        leader = _rank_entries(pulls, frame[REACH], first_column, probe, tiers, heaps[probe.heap_start :])
        # The likeliest column to set λ_max goes first, so that few others get past the bound.
        per_factor = per_curvature = 0.0
        for k in range(len(pulls) + 1 if opening else 0):
            j = k - 1 if k else leader
            curvature, factor = frame[CURVATURE, j], frame[FACTOR, j]
            if pulls[j] > per_factor * factor + per_curvature * curvature and factor > 0.0:
                probe.lam_max = _raise_lam_max(penalty, probe.lam_max, -pulls[j], curvature, factor, positive)
                per_factor, per_curvature = resting_bound(penalty, probe.lam_max, softest, stiffest)
