"""Products with packed genotypes: in exact integers where the processor has AVX2, and otherwise by BLAS.

`tables` gives the value of each code in each chosen column, as (columns, 4). `rows` are ranges of bytes.
"""

from collections.abc import Iterator

import numpy as np

from bpiree_dist.data.matrices import byte_products
from bpiree_dist.data.matrices import genotype_kernels as kernels
from bpiree_dist.data.matrices.byte_kernels import (
    BAND,
    LEFT,
    RIGHT,
    STEP,
    add_products,
    add_totals,
    split_digits,
)
from bpiree_dist.data.matrices.byte_products import DIGITS, digits_of, join_digits, last_places, round_up
from bpiree_dist.data.matrices.dense_gram import fill_tiles
from bpiree_dist.data.matrices.dense_products import shares
from bpiree_dist.data.matrices.pieces import cut, in_turn, read_only
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.block import Parallel

# What a code counts for in an integer sum, a byte each.
_COPIES, _GAPS, _ONES, _NONES = 0x00010102, 0x00000100, 0x00010000, 0x01000000  # a gap is one of `_COPIES`
_PANEL_BYTES = 2 << 20
_FLOAT_ENTRIES = 1 << 16
_GAP_COST = 400  # fetching a row at a gap takes as long as so many products of an entry with a vector


def correlate(lines: Array, indices: Indices, tables: Floats, gap_share: float, vectors: Floats) -> Floats:
    """vectors @ columns, whose called values are the copies plus a constant."""
    out = np.zeros((len(vectors), len(indices)))
    if not byte_products.HAS_AVX2:
        for part, rows, values in _float_panels(lines, indices, tables, vectors.shape[1]):
            out[:, part] += vectors[:, rows] @ values.T
        return out
    m, digits = len(vectors), digits_of(vectors)
    by_rows = gap_share and gap_share * (_GAP_COST + 8 * m) < (m - 1) * digits / DIGITS
    planes = [_COPIES, _GAPS] if gap_share and not by_rows else [_COPIES]
    beyond_one = tables[:, 1] - tables[:, 2]
    for group, part, sums, totals, worths in _by_digit(lines, indices, vectors, digits, planes):
        products = sums[0] + np.outer(tables[part, 3], totals)
        if len(sums) > 1:
            products += beyond_one[part, None] * sums[1]
        out[group, part] = join_digits(products, worths)
    if by_rows:
        out += _sums_at_gaps(lines, indices, vectors).T * beyond_one
    return out


def sums_by_code(lines: Array, indices: Indices, has_gaps: bool, vectors: Floats) -> Floats:
    """As (4, m, columns): each vector's sum over the rows that have each code."""
    out = np.zeros((4, len(vectors), len(indices)))
    if not byte_products.HAS_AVX2:
        for code in range(4) if has_gaps else (0, 2, 3):
            out[code] = correlate(lines, indices, np.eye(4)[np.full(len(indices), code)], 1.0, vectors)
        return out
    are_folds = all(((vector == 0) | (vector == vector.max())).all() for vector in vectors)
    planes, codes = [_ONES, _NONES, _GAPS][: 2 + has_gaps], [0, 2, 3, 1]
    for group, part, sums, totals, worths in _by_digit(
        lines, indices, vectors, 1 if are_folds else DIGITS, planes
    ):
        for code, own in zip(codes, [totals - sum(sums), *sums], strict=False):
            out[code, group, part] = join_digits(own, worths)
    return out


def combine(lines: Array, indices: Indices, tables: Floats, x: Floats, n: int, parallel: Parallel) -> Floats:
    out, chosen = np.zeros((len(x), n)), []
    for coefficients in x:
        used = coefficients.nonzero()[0]
        eights = np.resize(used, round_up(len(used), 8))
        chosen.append(
            (indices[eights], tables[eights], coefficients[eights] * (np.arange(len(eights)) < len(used)))
        )

    def fill(part: slice) -> None:
        for rows in cut(part.stop, 2048, part.start):
            for own, line in zip(chosen, out, strict=True):
                kernels.add_combination(lines, *own, rows.start, rows.stop, line[_calls(rows)])

    parts = shares(lines.shape[1], 1024, 8 * int(np.count_nonzero(x)))
    (parallel if len(parts) > 1 else in_turn)(fill, parts)
    return out


def grow_gram(
    lines: Array,
    indices: Indices,
    tables: Floats,
    has_gaps: Array,
    weights: Floats,
    out: Floats,
    start: int,
    exact: bool,
    parallel: Parallel,
) -> None:
    """As `Block.cross`. `has_gaps` flags the chosen columns that have a missing call."""
    n = len(weights)
    rounded = byte_products.weight_levels(weights, exact or n < 1024) if byte_products.HAS_AVX2 else None
    if rounded:
        unit, levels = rounded[0], np.pad(rounded[1], (0, -n % 4))

        def in_integers(left: slice, right: slice, rows: slice) -> Floats:
            sides = [(indices[side], tables[side], bool(has_gaps[side].any())) for side in (left, right)]
            return unit * _cross(lines, sides[0], sides[1], levels, rows)

        fill_tiles(out, start, in_integers, (1536, 95), lines.shape[1], parallel)
        return

    def in_floats(left: slice, right: slice, rows: slice) -> Floats:
        total = np.zeros(out[left, right].shape)
        for some in cut(rows.stop, 96, rows.start):
            roots = np.sqrt(weights[_calls(some)])
            first = unpacked(lines, indices[left], tables[left], some.start, len(roots)) * roots
            if left != right:
                second = unpacked(lines, indices[right], tables[right], some.start, len(roots)) * roots
            total += first @ (first if left == right else second).T
        return total

    fill_tiles(out, start, in_floats, (512, 512), lines.shape[1], parallel)


def unpacked(lines: Array, indices: Indices, tables: Array, start: int, count: int) -> Array:
    """(columns, count): the values from byte `start` on, in the dtype of the tables."""
    out = np.empty((len(indices), count), tables.dtype)
    kernels.unpack(lines, read_only(indices), start, read_only(tables), out)
    return out


_Side = tuple[Indices, Floats, bool]


def _cross(lines: Array, left: _Side, right: _Side, levels: Indices, rows: slice) -> Floats:
    """Σ levels·a·b. A column is its copies, plus a constant, plus another constant at its gaps."""
    (ours, our_tables, our_gaps), (theirs, their_tables, their_gaps) = left, right
    count, width = len(theirs), len(theirs) * (1 + their_gaps) + 1
    products = np.zeros((len(ours), width))
    for place in (0, 7) if levels.max() > 127 else (0,):
        sums = _Sums(lines, ours, width, [_COPIES, _GAPS] if our_gaps else [_COPIES])
        for some in cut(rows.stop, _PANEL_BYTES // (4 * width), rows.start):
            digit, panel = (levels[_calls(some)] >> place & 127).astype(np.int8), sums.panel(some)
            kernels.weigh(lines, read_only(theirs), some.start, digit, panel, panel[count : width - 1])
            panel[width - 1, : len(digit)] = digit
            sums.add(some, panel)
        copies, *gaps = sums.products
        products += 2**place * (copies + np.outer(our_tables[:, 3], sums.totals))
        if gaps:
            products += 2**place * (our_tables[:, 1] - our_tables[:, 2])[:, None] * gaps[0]
    gram = products[:, :count] + np.outer(products[:, -1], their_tables[:, 2])
    if their_gaps:
        gram += products[:, count:-1] * (their_tables[:, 1] - their_tables[:, 2])
    return gram


class _Sums:
    """The sums over rows of a·b, for some columns a in each plane and the lines b of a panel; and of b."""

    def __init__(self, lines: Array, indices: Indices, width: int, planes: list[int]) -> None:
        self._addresses = lines.ctypes.data + lines.strides[0] * np.resize(
            indices, round_up(len(indices), LEFT)
        )
        self._planes, self.totals = planes, np.zeros(width)
        self._room = np.zeros((len(planes), len(self._addresses), round_up(width, RIGHT)))
        self.products = list(self._room[:, : len(indices), :width])

    def panel(self, rows: slice) -> Array:
        """Zeros, aligned. One step more than is needed spreads the lines over the cache's sets."""
        shape = self._room.shape[2], 4 * round_up(rows.stop - rows.start, STEP) + STEP
        room = np.zeros(shape[0] * shape[1] + STEP, np.int8)
        return room[-room.ctypes.data % STEP :][: shape[0] * shape[1]].reshape(shape)

    def add(self, rows: slice, panel: Array) -> None:
        add_totals(panel, self.totals)
        kernels.deal(panel)
        for table, out in zip(self._planes, self._room, strict=True):
            add_products(self._addresses + rows.start, rows.stop - rows.start, table, True, panel, False, out)


def _by_digit(
    lines: Array, indices: Indices, vectors: Floats, digits: int, planes: list[int]
) -> Iterator[tuple[slice, slice, list[Floats], Floats, Floats]]:
    """For some vectors and columns at a time: the sums in each plane, over all rows, and a digit's worth."""
    for group in cut(len(vectors), BAND // digits):
        some = read_only(np.asarray(vectors[group], np.float64))
        units, width = last_places(some, digits), len(some) * digits
        for part in cut(len(indices), _PANEL_BYTES // (8 * width)):
            sums = _Sums(lines, indices[part], width, planes)
            for rows in cut(lines.shape[1], _PANEL_BYTES // (4 * width)):
                panel = sums.panel(rows)
                split_digits(some, 4 * rows.start, 4 * rows.stop, 1 / units, digits, panel)
                sums.add(rows, panel)
            yield group, part, sums.products, sums.totals, np.outer(units, 256.0 ** np.arange(digits))


def _sums_at_gaps(lines: Array, indices: Indices, vectors: Floats) -> Floats:
    """(columns, m). The vectors are turned a cache's worth at a time, so that a row's values lie together."""
    out = np.zeros((len(indices), round_up(len(vectors), 8)))
    for rows in cut(lines.shape[1], max(_FLOAT_ENTRIES // (4 * out.shape[1]), 256)):
        turned, some = np.zeros((4 * (rows.stop - rows.start), out.shape[1])), vectors[:, _calls(rows)]
        turned[: some.shape[1], : len(some)] = some.T
        kernels.add_at_gaps(lines, read_only(indices), rows.start, turned, out)
    return out[:, : len(vectors)]


def _float_panels(
    lines: Array, indices: Indices, tables: Floats, n: int
) -> Iterator[tuple[slice, slice, Floats]]:
    for part in cut(len(indices), 128):
        for rows in cut(lines.shape[1], _FLOAT_ENTRIES // (4 * (part.stop - part.start))):
            count = min(4 * rows.stop, n) - 4 * rows.start
            yield part, _calls(rows), unpacked(lines, indices[part], tables[part], rows.start, count)


def _calls(rows: slice) -> slice:
    return slice(4 * rows.start, 4 * rows.stop)
