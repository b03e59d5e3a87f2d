"""Clear the blocks that cannot jump, by a floor under the loss's curvature on their way."""

import numpy as np

from bpiree_dist.methods.working_set.columns import Columns
from bpiree_dist.methods.working_set.curvatures import Standing, groups_in_doubt, measured_curvature
from bpiree_dist.methods.working_set.hessian import Shape
from bpiree_dist.methods.working_set.quadratic.problem import Term, block_sizes
from bpiree_dist.model.arrays import Array, Floats, Indices

_LARGEST_GROUP = 64
_WORTH_SHARPENING = 1 << 12  # entries of the columns in doubt


def in_doubt(columns: Columns, shape: Shape, at: Standing, term: Term, intercept: bool) -> Indices:
    """The blocks that would jump under the least curvature that the loss can have on their way."""
    frame, loss, starts = columns.frame, at.datafit.loss, columns.frame.starts
    x, gradient = shape.by_block(at.x), shape.by_block(at.gradient)
    sizes = block_sizes(x, starts)
    useful = np.where(x == 0, np.minimum(gradient, 0.0), gradient) if shape.positive else gradient
    pulls = block_sizes(useful, starts)
    if loss.convex:
        curvature = _least_curvature(columns, shape, at, intercept, sizes, pulls)
    else:
        curvature = np.broadcast_to(at.datafit.curvature(at.z) * frame.norm, sizes.shape)
    factor = np.broadcast_to(term.factor, sizes.shape)
    doubt = _would_jump(x, gradient, starts, curvature, term._replace(factor=factor), shape.positive)
    doubt &= (factor > 0) & (frame.norm > 0)
    if loss.convex and doubt.any() and (excess := float(at.datafit.value(at.z) - at.datafit.floor)) >= 0:
        # A move of size t from zero gains at most pull·t, and at most the loss that is left.
        reach = np.minimum(excess / np.maximum(pulls[doubt], 1e-200), 1e100)
        doubt[doubt] = (sizes[doubt] > 0) | (factor[doubt] * term.penalty.value(reach, term.lam) < excess)
    blocks = np.flatnonzero(doubt)
    has_floor = loss.quadratic or (loss.convex and loss.name is not None)  # a user's own is only estimated
    if not has_floor or len(blocks) * at.z.size <= _WORTH_SHARPENING:
        return blocks
    if len(frame.norm) < columns.size and (loss.quadratic or shape.width == 1) and not shape.positive:
        members = np.diff(starts)[blocks]
        for size in np.unique(members[members <= _LARGEST_GROUP]).tolist():
            for some in np.array_split(alike := blocks[members == size], 1 + len(alike) * size // 4096):
                own = term._replace(factor=factor[0, some])
                doubt[0, some] = groups_in_doubt(columns, at, own, intercept, some)
        return np.flatnonzero(doubt)
    if at.x.size > len(frame.norm):
        return blocks
    curvature = np.maximum(curvature[0, blocks], measured_curvature(columns, at, intercept, blocks))
    given = x[..., blocks], gradient[..., blocks], np.arange(len(blocks) + 1), curvature[None]
    return blocks[_would_jump(*given, term._replace(factor=factor[:, blocks]), shape.positive)[0]]


def _least_curvature(
    columns: Columns, shape: Shape, at: Standing, intercept: bool, sizes: Floats, pulls: Floats
) -> Floats:
    """From the power sums alone."""
    (first, second, third), loss, starts = at.power_sums, at.datafit.loss, columns.frame.starts
    fading = third / np.maximum(second, 1e-300) / loss.radius * (1.5 if intercept else 1.0)
    members = np.diff(starts)
    if intercept or loss.joins_rows:
        total = at.datafit.curvature_floor(at.z).sum(axis=1, keepdims=True)
        second = second - first**2 / np.maximum(total, 1e-300)
    second = shape.by_block(np.where(columns.frame.unit > 0, second, 1e300)).min(axis=1)
    least = np.minimum.reduceat(second, starts[:-1], axis=1)
    least *= np.where(members > 1, 0.2, 1.0 if loss.quadratic else 0.9)
    fading = np.maximum.reduceat(shape.by_block(fading).max(axis=1), starts[:-1], axis=1) * np.sqrt(members)
    return np.minimum(least - pulls * fading, least / (1.0 + 0.5 * sizes * fading))


def _would_jump(
    x: Floats, gradient: Floats, starts: Indices, curvature: Floats, term: Term, positive: bool
) -> Array:
    sizes, steps = block_sizes(x, starts), 1.0 / np.maximum(curvature, 1e-100)
    wishes = x - gradient * steps.repeat(np.diff(starts), axis=1)[:, None]
    wishes = block_sizes(np.maximum(wishes, 0.0) if positive else wishes, starts)
    thresholds = term.penalty.thresholds(term.lam, 1.0 / steps.ravel(), term.factor.flatten())
    jumps = (sizes > 0) | (wishes > thresholds.reshape(sizes.shape) * steps)
    targets = term.penalty.prox(wishes[jumps], (term.factor * steps)[jumps], term.lam)
    jumps[jumps] = np.abs(targets - sizes[jumps]) > 1e-3 * sizes[jumps]
    return jumps | (curvature <= 0) & (wishes + sizes > 0)
