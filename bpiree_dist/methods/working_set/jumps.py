"""Find the blocks whose jump to, from or far past zero lowers the true F, with the intercept refitted.

A quadratic bound on the loss misses such moves, as when cases are rare. So a floor under the loss's
curvature first clears almost every block, and the others are searched on F itself.
"""

from typing import NamedTuple

import numpy as np

from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.methods.working_set.block_search import BlockSearch
from bpiree_dist.methods.working_set.columns import Columns
from bpiree_dist.methods.working_set.hessian import Shape
from bpiree_dist.methods.working_set.quadratic.problem import Term, block_sizes
from bpiree_dist.model.arrays import Floats, Indices

_ENTRIES_AT_ONCE = 1 << 16


class Jump(NamedTuple):
    gain: float
    block: int
    """As `Shape` numbers them."""
    values: Floats
    """(width, the group's columns): the group after the jump."""
    shift: Floats
    """Of each task's intercept."""


class Standing(NamedTuple):
    """A point of one problem, on some columns."""

    datafit: Datafit
    z: Floats
    x: Floats
    gradient: Floats
    power_sums: Floats
    """Of the columns under the loss's `curvature_floor`."""


def find_jumps(
    columns: Columns, shape: Shape, at: Standing, term: Term, intercept: bool, blocks: Indices | None = None
) -> list[Jump]:
    """The jumps that gain more than rounding could, best first. `term` has a factor for each group."""
    blocks = in_doubt(columns, shape, at, term, intercept) if blocks is None else blocks
    sizes, found = np.diff(columns.frame.starts)[blocks % len(columns.frame.norm)], []
    for size in sorted(set(sizes.tolist())):
        alike, step = blocks[sizes == size], max(1, _ENTRIES_AT_ONCE // (at.z.size * size))
        for start in range(0, len(alike), step):
            found += _search(columns, shape, at, term, intercept, alike[start : start + step], None)
    return sorted(found, key=lambda jump: (-np.float32(jump.gain), jump.block))


def adjust_jump(
    columns: Columns, shape: Shape, at: Standing, term: Term, intercept: bool, jump: Jump
) -> list[Jump]:
    """A jump that was found at another λ, if it still gains."""
    return _search(columns, shape, at, term, intercept, np.array([jump.block]), jump)


def _search(
    columns: Columns,
    shape: Shape,
    at: Standing,
    term: Term,
    intercept: bool,
    blocks: Indices,
    near: Jump | None,
) -> list[Jump]:
    """Among blocks of one size."""
    starts, (tasks, groups) = columns.frame.starts, np.divmod(blocks, len(columns.frame.norm))
    size, now = int(starts[groups[0] + 1] - starts[groups[0]]), float(at.datafit.value(at.z))
    positions = starts[groups, None] + np.arange(size)
    a, x = columns.dense(positions.ravel()).reshape(len(blocks), size, -1), at.x[:, positions].swapaxes(0, 1)
    free = np.ones((len(blocks), shape.width, size + intercept), bool)
    if not shape.joined:
        free &= (np.arange(shape.width) == tasks[:, None])[:, :, None]
    own = x * free[:, :, :size]
    z = at.z - own @ a
    if intercept:
        a = np.concatenate([a, np.ones_like(a[:, :1])], axis=1)
    search = BlockSearch(
        at.datafit, term._replace(factor=term.factor[groups]), shape.positive, size, a, z, free
    )
    before = now + search.penalty(own)
    if near is None:
        best, value = search.lowest(own, at.gradient[:, positions].swapaxes(0, 1), before)
    else:
        best, value = search.polish(
            np.column_stack([near.values, near.shift])[:, : size + intercept] * free, before
        )
    if not (value < before).any():
        return []
    least = 1e-10 * float(at.datafit.excess(at.z, now)) + 1e-13 * (abs(now) + np.abs(before))
    values, shifts = x - own + best[:, :, :size], best[:, :, size:].sum(axis=2)
    gaining = np.flatnonzero(before - value > least).tolist()
    return [Jump(float(before[k] - value[k]), int(blocks[k]), values[k], shifts[k]) for k in gaining]


def in_doubt(columns: Columns, shape: Shape, at: Standing, term: Term, intercept: bool) -> Indices:
    """The blocks that would jump under the least curvature that the loss can have on their way."""
    frame, loss, starts = columns.frame, at.datafit.loss, columns.frame.starts
    x, gradient = shape.by_block(at.x), shape.by_block(at.gradient)
    sizes = block_sizes(x, starts)
    if not loss.convex:
        curvature = np.broadcast_to(at.datafit.curvature(at.z) * frame.norm, sizes.shape)
    else:
        first, second, third = at.power_sums
        fading = third / np.maximum(second, 1e-300) / loss.radius * (1.5 if intercept else 1.0)
        if intercept or loss.joins_rows:
            second = second - first**2 / np.maximum(
                at.datafit.curvature_floor(at.z).sum(axis=1, keepdims=True), 1e-300
            )
        members = np.diff(starts)
        least = np.minimum.reduceat(
            shape.by_block(np.where(frame.unit > 0, second, np.inf)).min(axis=1), starts[:-1], axis=1
        )
        least = np.minimum(least, 1e300) * np.where(members > 1, 0.2, 1.0 if loss.quadratic else 0.9)
        fading = np.maximum.reduceat(shape.by_block(fading).max(axis=1), starts[:-1], axis=1) * np.sqrt(
            members
        )
        pulls = block_sizes(
            np.where(x == 0, np.minimum(gradient, 0.0), gradient) if shape.positive else gradient, starts
        )
        curvature = np.minimum(least - pulls * fading, least / (1.0 + 0.5 * sizes * fading))
    steps = 1.0 / np.maximum(curvature, 1e-100)
    wishes = x - gradient * steps.repeat(np.diff(starts), axis=1)[:, None]
    wishes = block_sizes(np.maximum(wishes, 0.0) if shape.positive else wishes, starts)
    factor = np.broadcast_to(term.factor, sizes.shape)
    thresholds = term.penalty.thresholds(term.lam, 1.0 / steps.ravel(), factor.flatten()).reshape(sizes.shape)
    doubt = (sizes > 0) | (wishes > thresholds * steps)
    targets = term.penalty.prox(wishes[doubt], (factor * steps)[doubt], term.lam)
    doubt[doubt] = np.abs(targets - sizes[doubt]) > 1e-3 * sizes[doubt]
    doubt = (doubt | (curvature <= 0) & (wishes + sizes > 0)) & (factor > 0) & (frame.norm > 0)
    if loss.convex and doubt.any() and (excess := float(at.datafit.value(at.z) - at.datafit.floor)) >= 0:
        # A move of size t from zero gains at most pull·t, and at most the loss that is left.
        reach = np.minimum(excess / np.maximum(pulls[doubt], 1e-200), 1e100)
        doubt[doubt] = (sizes[doubt] > 0) | (factor[doubt] * term.penalty.value(reach, term.lam) < excess)
    return np.flatnonzero(doubt)
