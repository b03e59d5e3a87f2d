"""Grow the Gram matrix of dense columns, tile by tile. `lines` is the transpose of a column-major block."""

from collections.abc import Callable

import numpy as np

from bpiree_dist.data.matrices import byte_products
from bpiree_dist.data.matrices.dense_kernels import centre_lines
from bpiree_dist.data.matrices.dense_products import lies_ready
from bpiree_dist.data.matrices.pieces import cut
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.block import Parallel

_PANEL_ROWS = 760  # not a multiple of 256, at which the lines of a panel collide in the cache
_PIECE_PRODUCTS = 1 << 25  # less work than this is not worth a thread
_PIECES = 4  # where there are fewer tiles, their rows are shared out

Tile = Callable[[slice, slice, slice], Floats]
"""From two ranges of the columns and one of the rows. On the diagonal, the lower triangle will do."""


def grow_gram(
    lines: Array,
    indices: Indices,
    centre: Floats,
    weights: Floats,
    out: Floats,
    start: int,
    exact: bool,
    parallel: Parallel,
) -> None:
    """As `Block.cross`."""
    if lines.itemsize == 1 and (rounded := byte_products.weight_levels(weights, exact)):
        unit, levels = rounded
        origins = byte_products.weighable_origins(lines, indices[start:], levels)
        if origins is not None:

            def in_integers(left: slice, right: slice, rows: slice) -> Floats:
                own = origins[right.start - start : right.stop - start]
                sides = indices[left], centre[left], indices[right], centre[right]
                return unit * byte_products.cross(lines, *sides, own, levels, rows, left == right)

            fill_tiles(out, start, in_integers, (1536, 191), len(levels), parallel)
            return
        # The rest of the matrix may have been made with these.
        weights, exact = unit * levels.astype(np.float64), True
    kept = np.flatnonzero(weights)
    roots = np.sqrt(weights[kept])

    is_ready = lies_ready(indices, centre) and (weights == 1).all()

    def panel(part: slice, rows: slice, dtype: type) -> Array:
        if is_ready and lines.dtype == dtype:
            return lines[indices[0] :][part, rows]
        values: Array = np.empty((part.stop - part.start, rows.stop - rows.start), dtype)
        centre_lines(lines, indices[part], centre[part], kept[rows], roots[rows], values)
        return values

    def in_dtype(left: slice, right: slice, rows: slice, dtype: type) -> Floats:
        total = np.zeros(out[left, right].shape)
        with np.errstate(over="ignore", invalid="ignore"):
            for some in cut(
                rows.stop, _PANEL_ROWS * (4 if is_ready and lines.dtype == dtype else 1), rows.start
            ):
                first = panel(left, some, dtype)
                total += first @ (first if left == right else panel(right, some, dtype)).T
        return total

    # A closure that called itself would hold the columns until the next garbage collection.
    def in_floats(left: slice, right: slice, rows: slice) -> Floats:
        if not exact:
            sizes = np.abs(total := in_dtype(left, right, rows, np.float32))
            if all(((side > 1e-25) & (side < 1e35)).all() for side in (sizes.max(0), sizes.max(1))):
                return total  # no column is beyond single precision's range
        return in_dtype(left, right, rows, np.float64)

    fill_tiles(out, start, in_floats, (512, 512), len(kept), parallel)


def fill_tiles(
    out: Floats, start: int, tile: Tile, most: tuple[int, int], n: int, parallel: Parallel
) -> None:
    count, pairs = len(out), -(-start // (2 * most[0]))  # of old tiles, so that two threads get like shares
    old = cut(start, -(-start // (2 * pairs)) if start > most[0] else most[0])
    tiles = [
        (left, right)
        for right in cut(count, most[1], start)
        for left in (*old, *cut(count, most[0], right.stop), right)
    ]
    tiles.sort(key=lambda sides: -out[sides].size)  # so that threads finish together
    worth = count * (count - start + 16) * n // _PIECE_PRODUCTS
    shares = cut(n, -(-n // max(1, min(_PIECES, worth) // len(tiles)))) or [slice(0, 0)]

    def each(function: Callable[..., object], items: list) -> list:
        return parallel(function, items) if worth > 1 and len(items) > 1 else list(map(function, items))

    def fill(sides: tuple[slice, slice]) -> None:
        left, right = sides
        total, *others = each(lambda rows: tile(left, right, rows), shares)
        for other in others:
            total += other
        if left == right:
            out[left, left] = np.where(np.tri(len(total), dtype=bool), total, total.T)
        else:
            out[left, right], out[right, left] = total, total.T

    each(fill, tiles)
