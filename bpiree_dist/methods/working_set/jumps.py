"""Find the blocks whose jump to, from or far past zero lowers the true F, with the intercept refitted.

A quadratic bound on the loss misses such moves, as when cases are rare. So the blocks that doubt.py
cannot clear are searched on F itself.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np

from bpiree_dist.data.matrices.pieces import cut
from bpiree_dist.methods.working_set.block_search import BlockSearch, at_once
from bpiree_dist.methods.working_set.columns import Columns
from bpiree_dist.methods.working_set.curvatures import Standing
from bpiree_dist.methods.working_set.doubt import in_doubt
from bpiree_dist.methods.working_set.hessian import Shape
from bpiree_dist.methods.working_set.quadratic.problem import Term
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.block import in_turn

_SHARED_FROM = 4096  # rows, with fewer of which threads would only wait for each other


class Jump(NamedTuple):
    gain: float
    block: int
    """As `Shape` numbers them."""
    values: Floats
    """(width, the group's columns): the group after the jump."""
    shift: Floats
    """Of each task's intercept."""


def find_jumps(
    columns: Columns, shape: Shape, at: Standing, term: Term, intercept: bool, blocks: Indices | None = None
) -> list[Jump]:
    """The jumps that gain more than rounding could, best first. `term` has a factor for each group."""
    blocks = in_doubt(columns, shape, at, term, intercept) if blocks is None else blocks
    sizes, pieces = np.diff(columns.frame.starts)[blocks % len(columns.frame.norm)], []
    for size in sorted(set(sizes.tolist())):
        alike = blocks[sizes == size]
        pieces += [alike[part] for part in cut(len(alike), at_once(at.z.size * size))]
    each = columns.parallel if at.z.size > _SHARED_FROM else in_turn
    found = chain(*each(lambda some: _search(columns, shape, at, term, intercept, some, None), pieces))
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
