"""Products with packed genotypes: in exact integers where the processor has AVX2, and otherwise by BLAS.

`tables` gives the value of each code in each chosen column, as (columns, 4). `rows` are ranges of bytes.
"""

from collections.abc import Iterator

import numpy as np

from bpiree_dist.data.matrices import byte_products
from bpiree_dist.data.matrices import genotype_kernels as kernels
from bpiree_dist.data.matrices.byte_kernels import add_products, add_totals
from bpiree_dist.data.matrices.byte_products import (
    PANEL_BYTES,
    aligned_zeros,
    digit_tiles,
    digits_of,
    fewest_digits,
    join_digits,
    round_up,
)
from bpiree_dist.data.matrices.dense_gram import fill_tiles
from bpiree_dist.data.matrices.dense_products import shares
from bpiree_dist.data.matrices.pieces import cut, read_only
from bpiree_dist.data.matrices.vectors import LANES, LEFT, RIGHT, SPAN, STEP
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.block import Parallel, in_turn

# What a code counts for in an integer sum, a byte each.
_COPIES, _GAPS, _ONES, _NONES = 0x00010102, 0x00000100, 0x00010000, 0x01000000  # a gap is one of `_COPIES`
_FLOAT_ENTRIES = 1 << 16


def correlate(lines: Array, indices: Indices, tables: Floats, gap_share: float, vectors: Floats) -> Floats:
    """vectors @ columns, whose called values are the copies plus a constant."""
    out = np.zeros((len(vectors), len(indices)))
    are_few = len(indices) < len(vectors) * digits_of(vectors) // 2  # splitting would be the larger cost
    if are_few or not byte_products.HAS_AVX2:
        for part, rows, values in _float_panels(lines, indices, tables, vectors.shape[1]):
            out[:, part] += vectors[:, rows] @ values.T
        return out
    planes = [_COPIES, _GAPS] if gap_share else [_COPIES]
    beyond_one = tables[:, 1] - tables[:, 2]
    tiles = _by_digit(lines, indices, vectors, digits_of(vectors), planes, gap_share)
    for group, part, sums, totals, worths in tiles:
        products = sums[0] + np.outer(tables[part, 3], totals)
        if len(sums) > 1:
            products += beyond_one[part, None] * sums[1]
        out[group, part] = join_digits(products, worths)
    return out


def sums_by_code(lines: Array, indices: Indices, gap_share: float, vectors: Floats) -> Floats:
    """As (4, m, columns): each vector's sum over the rows that have each code."""
    out = np.zeros((4, len(vectors), len(indices)))
    if not byte_products.HAS_AVX2:
        for code in range(4) if gap_share else (0, 2, 3):
            out[code] = correlate(lines, indices, np.eye(4)[np.full(len(indices), code)], 1.0, vectors)
        return out
    planes, codes = [_ONES, _NONES, _GAPS][: 3 if gap_share else 2], [0, 2, 3, 1]
    tiles = _by_digit(lines, indices, vectors, fewest_digits(vectors), planes, gap_share)
    for group, part, sums, totals, worths in tiles:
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
    gap_shares: Floats,
    weights: Floats,
    out: Floats,
    start: int,
    exact: bool,
    parallel: Parallel,
) -> None:
    """As `Block.cross`. `gap_shares` tells how much of each chosen column is missing."""
    n = len(weights)
    rounded = byte_products.weight_levels(weights, exact or n < 1024) if byte_products.HAS_AVX2 else None
    if rounded:
        unit, levels = rounded[0], np.pad(rounded[1], (0, -n % 4))

        def in_integers(left: slice, right: slice, rows: slice) -> Floats:
            sides = [(indices[side], tables[side], float(gap_shares[side].mean())) for side in (left, right)]
            return unit * _cross(lines, sides[0], sides[1], levels, rows)

        fill_tiles(out, start, in_integers, (1536, 191), lines.shape[1], parallel)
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


_Side = tuple[Indices, Floats, float]


def _cross(lines: Array, left: _Side, right: _Side, levels: Indices, rows: slice) -> Floats:
    """Σ levels·a·b. A column is its copies, plus a constant, plus another constant at its gaps."""
    (ours, our_tables, our_gaps), (theirs, their_tables, their_gaps) = left, right
    count = len(theirs)  # a panel has a line for each one's copies less 1, the levels, and one for its gaps
    holes = slice(first := round_up(count + 1, RIGHT), first + (count if their_gaps else 0))
    by_rows = their_gaps > 0 and _are_few(their_gaps, count, len(ours))
    products = np.zeros((len(ours), holes.stop))
    for place in (0, 7) if levels.max() > 127 else (0,):
        sums = _Sums(lines, ours, holes.stop, [_COPIES, _GAPS] if our_gaps else [_COPIES], our_gaps)
        copies, *gaps = sums.products
        for some in _runs(rows, holes.stop):
            digit, panel = (levels[_calls(some)] >> place & 127).astype(np.int8), _panel(holes.stop, some)
            kernels.weigh(lines, read_only(theirs), some.start, digit, panel, panel[holes])
            panel[count, : len(digit)] = digit
            sums.add(some, panel, holes.start if by_rows else None)
            for part in cut(len(ours), holes.stop) if by_rows else ():
                weighed = _panel(part.stop - part.start, some)
                kernels.weigh(lines, read_only(ours[part]), some.start, digit, weighed, weighed[:0])
                copies[part, holes] += _at_gaps(lines, theirs, some, weighed).T[: part.stop - part.start]
        if by_rows:
            copies[:, holes] += sums.totals[holes]
        products += 2**place * (copies + np.outer(our_tables[:, 3], sums.totals))
        if gaps:
            products += 2**place * (our_tables[:, 1] - our_tables[:, 2])[:, None] * gaps[0]
    gram = products[:, :count] + np.outer(products[:, count], their_tables[:, 2])
    if their_gaps:
        gram += products[:, holes] * (their_tables[:, 1] - their_tables[:, 2])
    return gram


class _Sums:
    """The sums over rows of a·b, for some columns a in each plane and the lines b of a panel; and of b."""

    def __init__(
        self, lines: Array, indices: Indices, width: int, planes: list[int], gap_share: float
    ) -> None:
        self._lines, self._indices, self._planes, self.totals = lines, indices, planes, np.zeros(width)
        self._addresses = _addresses(lines, np.resize(indices, round_up(len(indices), LEFT)))
        self._by_rows = gap_share > 0 and _are_few(gap_share, len(indices), width)
        self._room = np.zeros((len(planes), len(self._addresses), round_up(width, RIGHT)))
        self.products = list(self._room[:, : len(indices), :width])

    def add(self, rows: slice, panel: Array, with_copies: int | None = None) -> None:
        """Only so many lines are multiplied with the copies, if that is given."""
        add_totals(panel, self.totals)
        if self._by_rows:
            self.products[-1] += _at_gaps(self._lines, self._indices, rows, panel)[:, : len(self.totals)]
        panel, planes = panel[: self._room.shape[2]], self._planes[:-1] if self._by_rows else self._planes
        kernels.deal(panel if _GAPS in planes else panel[:with_copies])
        for table, out in zip(planes, self._room, strict=False):
            some = panel[:with_copies] if table == _COPIES else panel
            add_products(self._addresses + rows.start, rows.stop - rows.start, table, True, some, False, out)


def _addresses(lines: Array, indices: Indices) -> Indices:
    return lines.ctypes.data + lines.strides[0] * indices


def _are_few(gap_share: float, count: int, width: int) -> bool:
    """Whether adding up a panel's rows at the gaps of so many columns beats multiplying. Cycles a row."""
    return count * (0.06 + gap_share * (6 + width / 8)) + width < count * (0.04 + width / 40)


def _at_gaps(lines: Array, indices: Indices, rows: slice, panel: Array) -> Array:
    """(columns, the panel's lines): each line's sum over each column's missing calls."""
    turned = np.empty(panel.shape[::-1], np.int8)
    kernels.turn(panel.view(np.int64), turned.view(np.int64))
    out = np.zeros((len(indices), len(panel)), np.int32)
    room = np.empty((2, 4 * (rows.stop - rows.start) + 2), np.int64)
    kernels.sum_at_gaps(_addresses(lines, indices) + rows.start, rows.stop - rows.start, turned, room, out)
    return out


def _runs(rows: slice, width: int) -> list[slice]:
    """Each is the most that a panel of this width holds."""
    step = max(PANEL_BYTES // (width * SPAN), 1) * SPAN // 4
    return [slice(start, min(start + step, rows.stop)) for start in range(rows.start, rows.stop, step)]


def _panel(width: int, rows: slice) -> Array:
    """Zeros, aligned. One step more than is needed spreads the lines over the cache's sets."""
    return aligned_zeros(round_up(width, LANES), 4 * round_up(rows.stop - rows.start, STEP) + STEP)


def _by_digit(
    lines: Array, indices: Indices, vectors: Floats, digits: int, planes: list[int], gap_share: float
) -> Iterator[tuple[slice, slice, list[Floats], Floats, Floats]]:
    """For some vectors and columns at a time: the sums in each plane, over all rows, and a digit's worth."""
    for group, part, some in digit_tiles(vectors, digits, len(indices)):
        sums = _Sums(lines, indices[part], some.width, planes, gap_share)
        for rows in _runs(slice(0, lines.shape[1]), some.width):
            some.write(_calls(rows), panel := _panel(some.width, rows))
            sums.add(rows, panel)
        yield group, part, sums.products, sums.totals, some.worths


def _float_panels(
    lines: Array, indices: Indices, tables: Floats, n: int
) -> Iterator[tuple[slice, slice, Floats]]:
    for part in cut(len(indices), 128):
        for rows in cut(lines.shape[1], _FLOAT_ENTRIES // (4 * (part.stop - part.start))):
            count = min(4 * rows.stop, n) - 4 * rows.start
            yield part, _calls(rows), unpacked(lines, indices[part], tables[part], rows.start, count)


def _calls(rows: slice) -> slice:
    return slice(4 * rows.start, 4 * rows.stop)
