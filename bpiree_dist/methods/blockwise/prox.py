"""The arithmetic of a step on some rows of X: in NumPy for any g, and in one compiled loop for g = |x|."""

from typing import NamedTuple

import numpy as np

from bpiree_dist.arrays import Floats
from bpiree_dist.kernels.compiler import kernel
from bpiree_dist.methods.blockwise.penalty_term import PenaltyTerm
from bpiree_dist.model.magnitudes import Absolute


class Moved(NamedTuple):
    x: Floats
    move: Floats
    squared_norm: float
    squared_move: float
    squared_distance: float
    """From x̂."""
    nonzeros: int


def descend(
    penalty: PenaltyTerm,
    x: Floats,
    last_move: Floats,
    beta: float,
    alpha: float,
    gradient: Floats,
    weights: Floats,
    stretch: Floats | None,
) -> Moved:
    """x⁺ = prox of weights·g at x̂ − α·gradient, where x̂ = x + β·last_move."""
    if type(penalty.g) is Absolute:
        x_new, move = np.empty(x.shape), np.empty(x.shape)
        sums = _soft_threshold(x, last_move, beta, alpha, gradient, weights, penalty.positive, x_new, move)
        return Moved(x_new, move, *sums)
    x_hat = x + beta * last_move
    x_new = penalty.prox(x_hat - alpha * gradient, weights)
    if stretch is not None:  # a g that is not least at 0 would move the columns that stay out of the fit
        x_new = np.where(stretch[:, None] == 0, 0.0, x_new)
    x_new = np.ascontiguousarray(x_new)
    move = x_new - x
    size, moved, distance = (float(np.vdot(part, part)) for part in (x_new, move, x_new - x_hat))
    return Moved(x_new, move, size, moved, distance, int(np.count_nonzero(x_new)))


@kernel
def _soft_threshold(
    x: Floats,
    last_move: Floats,
    beta: float,
    alpha: float,
    gradient: Floats,
    weights: Floats,
    positive: bool,
    x_new: Floats,
    move: Floats,
) -> tuple[float, float, float, int]:
    size = moved = distance = 0.0
    nonzeros = 0
    for i in range(x.size):
        x_hat = x.flat[i] + beta * last_move.flat[i]
        v, weight = x_hat - alpha * gradient.flat[i], weights.flat[i]
        new = v - weight if v > weight else (v + weight if v < -weight and not positive else 0.0)
        x_new.flat[i], move.flat[i] = new, new - x.flat[i]
        size += new * new
        moved += (new - x.flat[i]) ** 2
        distance += (new - x_hat) ** 2
        nonzeros += new != 0.0
    return size, moved, distance, nonzeros
