"""Products of vectors with many dense columns. `lines` is the transpose of a column-major block.

A few vectors go through loops that read each value once. More go to BLAS, with panels of centred float64.
"""

import numpy as np

from bpiree_dist.data.matrices import byte_products
from bpiree_dist.data.matrices import dense_kernels as kernels
from bpiree_dist.data.matrices.pieces import FEW, cut, read_only, small_power_sums
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.block import Parallel, in_turn

_PANEL_ENTRIES = 1 << 17
_PIECE_BYTES = 4 << 20  # reading less is not worth a thread
_MOST_PIECES = 8


def suits_digits(lines: Array, count: int) -> bool:
    """Whether it pays to split vectors into bytes, for products with so many of these lines."""
    if lines.itemsize > 1 or not byte_products.HAS_AVX2 or count < 32 or lines.shape[1] < 256:
        return False
    return lines[:: -(-len(lines) // 16), :256].view(np.uint8).max() <= 2  # other bytes are right, but slow


def correlate(lines: Array, indices: Indices, centre: Floats, vectors: Floats, parallel: Parallel) -> Floats:
    out = np.zeros((len(vectors), len(indices)))

    def fill(part: slice) -> None:
        chosen = lines, indices[part], centre[part]
        if suits_digits(lines, len(indices)):
            out[:, part] = byte_products.correlate(*chosen, vectors)
        elif 0 < len(vectors) <= FEW:
            products = np.empty(out[:, part].shape)
            (kernels.correlate_one if len(vectors) == 1 else kernels.correlate_few)(
                *chosen, vectors, products
            )
            out[:, part] = products
        else:
            for some in cut(part.stop, 256, part.start):
                for rows in cut(lines.shape[1], _PANEL_ENTRIES // (some.stop - some.start)):
                    out[:, some] += vectors[:, rows] @ _panel(lines, indices[some], centre[some], rows).T

    parts = shares(len(indices), 32 if len(vectors) <= FEW else 128, lines[0].nbytes * len(vectors))
    (parallel if len(parts) > 1 else in_turn)(
        fill, [slice(0, len(indices))] if parallel is in_turn else parts
    )
    return out


def combine(
    lines: Array, indices: Indices, centre: Floats, coefficients: Floats, parallel: Parallel
) -> Floats:
    out, used = np.zeros((len(coefficients), lines.shape[1])), coefficients.any(axis=0)
    indices, centre, coefficients = (
        read_only(indices[used]),
        read_only(centre[used]),
        read_only(coefficients[:, used]),
    )

    def fill(part: slice) -> None:
        if len(out) <= FEW:
            for rows in cut(part.stop, _PANEL_ENTRIES // 2 // len(out), part.start):
                kernels.combine_few(lines, indices, centre, coefficients, rows.start, rows.stop, out)
            return
        for rows in cut(part.stop, 512, part.start):
            for some in cut(len(indices), _PANEL_ENTRIES // (rows.stop - rows.start)):
                out[:, rows] += coefficients[:, some] @ _panel(lines, indices[some], centre[some], rows)

    if len(indices):
        parts = shares(lines.shape[1], 8192 // lines.itemsize, 4 * coefficients.size)
        (parallel if len(parts) > 1 else in_turn)(fill, parts)
    return out


def power_sums(lines: Array, centre: Floats, vectors: Floats, highest: int) -> Floats:
    """As `Block.power_sums`. Here the block may be row-major."""
    if not lines.flags.c_contiguous:
        return _power_sums_by_blas(lines.T, centre, vectors, highest)
    if suits_digits(lines, len(lines)) and lines.view(np.uint8).max() <= 2:
        offsets = np.arange(3.0)[:, None] - centre
        powers = np.stack([offsets, offsets**2, np.abs(offsets) ** 3][:highest])
        return np.einsum(
            "pvc,vmc->pmc", powers, byte_products.sums_by_genotype(lines.view(np.uint8), vectors)
        )
    if len(vectors) > 8 * FEW:
        return _power_sums_by_blas(lines.T, centre, vectors, highest)
    out = np.empty((3, len(vectors), len(lines)))
    kernels.sum_powers(read_only(lines), centre, vectors, out)
    return out[:highest]


def _power_sums_by_blas(values: Array, centre: Floats, vectors: Floats, highest: int) -> Floats:
    out = np.zeros((highest, len(vectors), values.shape[1]))
    for rows in cut(len(values), 512):
        for part in cut(values.shape[1], _PANEL_ENTRIES // 2 // (rows.stop - rows.start)):
            out[:, :, part] += small_power_sums(values[rows, part], centre[part], vectors[:, rows], highest)
    return out


def shares(count: int, fewest: int, bytes_each: int) -> list[slice]:
    """A power of two of them, so that threads get equal shares."""
    worth = min(_MOST_PIECES, count // fewest, count * bytes_each // _PIECE_BYTES)
    return cut(count, -(-count >> max(worth.bit_length() - 1, 0)))


def lies_ready(indices: Indices, centre: Floats) -> bool:
    """Whether these lines need neither gathering nor centring."""
    return not centre.any() and bool((np.diff(indices) == 1).all())


def _panel(lines: Array, indices: Indices, centre: Floats, rows: slice) -> Floats:
    if lines.dtype == np.float64 and lies_ready(indices, centre):
        return lines[indices[0] : indices[-1] + 1, rows]
    out = np.empty((len(indices), rows.stop - rows.start))
    kernels.centre_lines(lines, indices, centre, np.arange(rows.start, rows.stop), np.ones(out.shape[1]), out)
    return out
