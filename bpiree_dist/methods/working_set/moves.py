"""How far each block would move alone, given the gradient, and how near to entering the others are."""

import math
from typing import NamedTuple

import numpy as np

from bpiree_dist.methods.working_set.columns import Frame
from bpiree_dist.methods.working_set.quadratic.descent import LAST_INDEX
from bpiree_dist.methods.working_set.quadratic.problem import block_sizes
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.compiler import kernel
from bpiree_dist.model.pointers import address_of, floats
from bpiree_dist.penalties.compiled import CompiledPenalty, Handle, best_size, terms

_MARGIN = 1e-9  # wider than the descent's, so that what it leaves passes


class Measured(NamedTuple):
    largest: Floats
    """For each point, the largest |Δ|·√curvature."""
    moves: Floats
    """(points, blocks): that of each block at zero."""
    scores: Floats
    """(points, blocks): the share of its threshold that each block at zero has reached."""


class Levels(NamedTuple):
    """The values of λ and of the loss's curvature at some points."""

    lams: Floats
    curvatures: Floats
    of_point: Indices
    """Each point's place in those two."""

    @classmethod
    def at(cls, lams: Floats, curvatures: Floats) -> "Levels":
        """From those of each point. Neighbours that are alike share a level."""
        is_new = np.ones(len(lams), bool)
        is_new[1:] = (lams[1:] != lams[:-1]) | (curvatures[1:] != curvatures[:-1])
        return cls(lams[is_new], curvatures[is_new], is_new.cumsum() - 1)

    def thresholds(self, penalty: CompiledPenalty, norms: Floats, factor: Floats) -> Floats:
        """(levels, blocks). `factor` is one row, or one for each level."""
        out = np.empty((len(self.lams), len(norms)))
        for k, (lam, curvature) in enumerate(zip(self.lams.tolist(), self.curvatures.tolist(), strict=True)):
            out[k] = penalty.thresholds(lam, curvature * norms, factor[k] if factor.ndim > 1 else factor)
        return out


def measure(
    frame: Frame,
    penalty: CompiledPenalty,
    levels: Levels,
    factor: Floats,
    x: Floats,
    gradient: Floats,
    first_signed: int,
    jumps: bool,
) -> Measured:
    """x and the gradient are (points, width, columns), and a block spans the width.

    With `jumps` a block moves to its prox, which is right where the curvature times its norm is F's own.
    Otherwise it takes the reweighted step. Blocks from `first_signed` on may not be negative.
    """
    if not penalty.is_exact:  # tilt the table to the slope of h itself, which is linear in λ
        sizes = block_sizes(x, frame.starts)
        tilt = penalty.slope(sizes, 1.0) - CompiledPenalty.slope(penalty, sizes, 1.0)
        own = factor[levels.of_point] if factor.ndim > 1 else factor
        tilt *= levels.lams[levels.of_point, None]
        tilt *= np.divide(own, sizes, out=np.zeros(sizes.shape), where=sizes > 0)
        gradient = gradient + x * tilt.repeat(np.diff(frame.starts), axis=-1)[:, None]
    out = Measured(np.zeros(len(x)), *np.empty((2, len(x), len(frame.norm))))
    given = np.ascontiguousarray(x), np.ascontiguousarray(gradient), frame.starts, frame.norm, factor.ravel()
    thresholds = levels.thresholds(penalty, frame.norm, factor)
    lams, curvatures, of_point = levels
    _measure(penalty.handle, lams, curvatures, of_point, *given, thresholds, first_signed, jumps, *out)
    return out


@kernel
def offer(
    found_moves: Floats,
    scores: Floats,
    tolerances: Floats,
    urgency: Floats,
    fits: Indices,
    priority: Floats,
    movers: Indices,
) -> None:
    """Count each point's movers, and raise its fit's priorities to its scores, a mover's times `urgency`."""
    for point in range(len(fits)):
        count, fit = 0, np.uint64(fits[point])
        for block in range(scores.shape[1]):
            is_moving = found_moves[point, block] > tolerances[point]
            score = scores[point, block] * (urgency[point] if is_moving else 1.0)
            priority[fit, block], count = max(priority[fit, block], score), count + is_moving
        movers[point] += count


def rank_keys(scores: Floats, indices: Indices) -> Indices:
    """Integers that order by score and then by lowest index; 0 for a score of 0.

    Scores keep five digits, so that duplicate columns tie however BLAS has rounded their gradients.
    """
    return np.where(scores > 0, scores.view(np.int64) >> 34 << 31 | LAST_INDEX - indices, 0)


def best_first(keys: Indices, count: int) -> Indices:
    """The largest keys along the last axis."""
    if keys.shape[-1] > 2 * count:
        keys = np.partition(keys, -count, axis=-1)[..., -count:]
    return np.sort(keys, axis=-1)[..., : -count - 1 : -1]


def ranked(keys: Indices) -> Indices:
    """The indices in these keys, and −1 for none."""
    return np.where(keys > 0, LAST_INDEX - (keys & LAST_INDEX), -1)


def strongest(scores: Floats, count: int) -> Indices:
    """The positions of the highest positive scores, best first."""
    some = np.arange(len(scores))
    if len(scores) > 8 * count > 0:  # only those near the cut need keys
        some = (scores >= 0.9999 * np.partition(scores, -count)[-count]).nonzero()[0]
    best = ranked(best_first(rank_keys(scores[some], some), count))
    return best[best >= 0]


@kernel
def _measure(
    penalty: Handle,
    lams: Floats,
    curvatures: Floats,
    levels: Indices,
    xs: Floats,
    gradients: Floats,
    starts: Indices,
    norms: Floats,
    factors: Floats,
    thresholds: Floats,
    first_signed: int,
    jumps: bool,
    largest: Floats,
    moves: Floats,
    scores: Floats,
) -> None:
    points, width, size = xs.shape
    blocks = len(norms)
    for point in range(points):
        first, level = point * width * size, levels[point]
        x, gradient = floats(address_of(xs), first), floats(address_of(gradients), first)
        factor = floats(address_of(factors), level * blocks if len(factors) > blocks else 0)
        threshold, lam = floats(address_of(thresholds), level * blocks), lams[level]
        move, score = floats(address_of(moves), point * blocks), floats(address_of(scores), point * blocks)
        plain = width == 1 and blocks == size
        for j in range(blocks if plain else 0):  # most entries are settled here, by vector instructions
            move[j], score[j] = 0.0, abs(gradient[j]) / (threshold[j] + 1e-300) if x[j] == 0.0 else 2.0
        for block in range(blocks):
            if plain and score[block] <= 1.0 and block < first_signed:
                continue
            curvature, now, wish, squares = curvatures[level] * norms[block], 0.0, 0.0, 0.0
            floor, move[block], score[block] = 0.0 if block >= first_signed else -math.inf, 0.0, 0.0
            if curvature == 0.0 or factor[block] == math.inf:
                continue
            for k in range(width):
                for j in range(k * size + starts[block], k * size + starts[block + 1]):
                    now, wish = now + x[j] ** 2, wish + max(x[j] - gradient[j] / curvature, floor) ** 2
            now, wish, step = math.sqrt(now), math.sqrt(wish), factor[block] / curvature
            score[block] = 0.0 if now else min(wish * curvature / (threshold[block] + 1e-300), 1e100)
            if now == 0.0 and score[block] <= 1.0:
                continue
            if jumps:
                length = best_size(penalty, lam, now, wish, step, _MARGIN)
            else:
                length = max(wish - step * terms(penalty, now, lam)[1], 0.0) if step * lam else wish
            for k in range(width):
                for j in range(k * size + starts[block], k * size + starts[block + 1]):
                    share = length / wish if wish > 0.0 else 0.0
                    squares += (share * max(x[j] - gradient[j] / curvature, floor) - x[j]) ** 2
            distance = math.sqrt(squares * curvature) if wish < math.inf else math.inf
            move[block], largest[point] = 0.0 if now else distance, max(largest[point], distance)
