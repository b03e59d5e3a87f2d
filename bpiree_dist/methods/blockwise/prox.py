"""The arithmetic of a step on some rows of X: in NumPy for any g, and in one compiled loop for g = |x|."""

import numpy as np

from bpiree_dist.core.blockwise import soft_threshold
from bpiree_dist.methods.blockwise.columns import Piece
from bpiree_dist.methods.blockwise.penalty_term import PenaltyTerm
from bpiree_dist.model.arrays import Floats
from bpiree_dist.penalties.magnitudes import Absolute

Sums = tuple[float, float, float, int]
"""‖x⁺‖², ‖x⁺ − x‖², ‖x⁺ − x̂‖², and the count of nonzeros."""


def descend(
    penalty: PenaltyTerm,
    piece: Piece,
    x: Floats,
    last_move: Floats,
    beta: float,
    alpha: float,
    gradient: Floats,
    weights: Floats,
) -> tuple[Floats, Floats, Sums]:
    """x⁺ = prox of α·w·g at x̂ − α·gradient, where x̂ = x + β·last_move. Returns x⁺, x⁺ − x and their sums."""
    reach = alpha * penalty.weight_unit
    weights = weights if piece.factor is None else weights * piece.factor
    if type(penalty.g) is Absolute:
        x_new, move = np.empty(x.shape), np.empty(x.shape)
        sums = soft_threshold(
            x.ravel(),
            last_move.ravel(),
            beta,
            alpha,
            gradient.ravel(),
            reach,
            weights.ravel(),
            penalty.positive,
            x_new.ravel(),
            move.ravel(),
        )
        return x_new, move, sums
    x_hat = x + beta * last_move
    x_new = np.ascontiguousarray(penalty.prox(x_hat - alpha * gradient, reach * weights))
    if (
        piece.stretch is not None
    ):  # a g that is not least at 0 would move the columns that stay out of the fit
        x_new = np.where(piece.stretch[:, None] == 0, 0.0, x_new)
    move = x_new - x
    size, moved, distance = (float(np.vdot(part, part)) for part in (x_new, move, x_new - x_hat))
    return x_new, move, (size, moved, distance, int(np.count_nonzero(x_new)))
