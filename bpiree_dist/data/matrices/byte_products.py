"""Products with columns of int8 or uint8, in integers. These are exact, so the centring can come afterwards.

`lines` is the transpose of a column-major block.
"""

from collections.abc import Iterator

import numpy as np

from bpiree_dist.data.matrices import byte_kernels as kernels
from bpiree_dist.data.matrices.byte_kernels import BAND
from bpiree_dist.data.matrices.pieces import cut, read_only
from bpiree_dist.data.matrices.vectors import LEFT, RIGHT, STEP, has_avx2
from bpiree_dist.model.arrays import Array, Floats, Indices

HAS_AVX2 = has_avx2()
DIGITS = 6  # these keep a vector to 2⁻⁴⁸ of its largest entry, which is within the rounding of a long sum
PANEL_BYTES = 2 << 20
_EXACT_ROWS = 512  # so many products of bytes sum to less than 2²⁴, which float32 holds exactly


class _Sums:
    """The sums over rows of a·b, for some columns a and the signed lines b of a panel; and those of b."""

    def __init__(self, count: int, width: int, mask: int = 255) -> None:
        """Of a, only the bits of `mask` count."""
        self._count, self._width, self._mask = count, width, mask
        self._products = np.zeros((round_up(count, LEFT), round_up(width, RIGHT)))
        self.totals, self._are_genotypes, self._has_begun = np.zeros(width), True, False

    def panel(self, rows: slice) -> Array:
        """Zeros, in whole tiles and aligned steps. An odd number of steps spreads over the cache's sets."""
        return aligned_zeros(self._products.shape[1], round_up(rows.stop - rows.start, STEP) | STEP)

    def add(self, lines: Array, indices: Indices, rows: slice, panel: Array, is_lower: bool = False) -> None:
        kernels.add_totals(panel, self.totals)
        length = rows.stop - rows.start
        if HAS_AVX2 and self._are_genotypes:
            addresses = (
                lines.ctypes.data + rows.start + lines.strides[0] * np.resize(indices, len(self._products))
            )
            before = self._products.copy() if self._has_begun else 0.0
            self._has_begun = True
            if kernels.add_products(addresses, length, self._mask, False, panel, is_lower, self._products):
                return
            self._products[:], self._are_genotypes = before, False
        for part in cut(length, _EXACT_ROWS):
            values = lines[:, rows][indices, part]
            values = values if self._mask == 255 else values & self._mask
            self._products[: len(indices)] += values.astype("f4") @ panel[:, part].astype("f4").T

    def about(self, origins: Floats) -> Floats:
        """Σ (a − origin)·b, which is exact where the origins are whole numbers."""
        products = self._products[: self._count, : self._width]
        return products - np.outer(origins, self.totals) if origins.any() else products


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def aligned_zeros(count: int, length: int) -> Array:
    room = np.zeros(count * length + STEP, np.int8)
    return room[-room.ctypes.data % STEP :][: count * length].reshape(count, length)


def fewest_digits(vectors: Floats) -> int:
    """The weights of folds need only one."""
    return 1 if all(((vector == 0) | (vector == vector.max())).all() for vector in vectors) else DIGITS


def digits_of(vectors: Array) -> int:
    """How many digits of base 256 keep them."""
    return 1 if vectors.dtype == np.int8 else DIGITS


class Digits:
    """Vectors as lines of signed digits of base 256, so many for each. Bytes are their own digits."""

    def __init__(self, vectors: Array, digits: int) -> None:
        self._vectors, self._digits, self.width = vectors, digits, len(vectors) * digits
        self._units = np.ones(len(vectors))
        if vectors.dtype != np.int8:
            self._vectors = vectors = read_only(np.asarray(vectors, np.float64))
            largest = np.maximum(np.maximum(vectors.max(axis=1), -vectors.min(axis=1)), 1e-290)
            self._units = np.where(np.isfinite(largest), largest, np.nan) / (127 * 256.0 ** (digits - 1))
        self.worths = np.outer(self._units, 256.0 ** np.arange(digits))
        """Of each vector's digits; NaN for one that is not finite."""

    def write(self, rows: slice, panel: Array) -> None:
        if self._vectors.dtype == np.int8:
            some = self._vectors[:, rows]
            panel[: len(some), : some.shape[1]] = some
        else:
            kernels.split_digits(self._vectors, rows.start, rows.stop, 1 / self._units, self._digits, panel)


def correlate(lines: Array, indices: Indices, centre: Floats, vectors: Floats) -> Floats:
    """vectors @ (lines[indices] − centre).T, with each vector rounded to its `digits_of`."""
    out, origins = np.empty((len(vectors), len(indices))), np.rint(centre)
    for group, part, (sums,), worths in _by_digit(lines, indices, vectors, digits_of(vectors), [255]):
        products = sums.about(origins[part])
        if centre.any():
            products = products - np.outer(centre[part] - origins[part], sums.totals)
        out[group, part] = join_digits(products, worths)
    return out


def sums_by_genotype(lines: Array, vectors: Floats) -> Floats:
    """For unsigned columns of 0, 1 and 2, as (3, m, c): each vector's sum over the rows with each value."""
    out = np.empty((3, len(vectors), len(lines)))
    digits, indices = fewest_digits(vectors), np.arange(len(lines))
    for group, part, (low, high), worths in _by_digit(lines, indices, vectors, digits, [1, 2]):
        zeros = np.zeros(part.stop - part.start)
        ones, twos = low.about(zeros), high.about(zeros) / 2
        out[:, group, part] = [join_digits(sums, worths) for sums in (low.totals - ones - twos, ones, twos)]
    return out


def _by_digit(
    lines: Array, indices: Indices, vectors: Floats, digits: int, masks: list[int]
) -> Iterator[tuple[slice, slice, list[_Sums], Floats]]:
    """For some vectors and some columns at a time: the sums under each mask, and what each digit is worth."""
    for group, part, some in digit_tiles(vectors, digits, len(indices)):
        each = [_Sums(part.stop - part.start, some.width, mask) for mask in masks]
        for rows in cut(lines.shape[1], PANEL_BYTES // some.width):
            some.write(rows, panel := each[0].panel(rows))
            for sums in each:
                sums.add(lines, indices[part], rows, panel)
        yield group, part, each, some.worths


def digit_tiles(vectors: Floats, digits: int, count: int) -> Iterator[tuple[slice, slice, Digits]]:
    """Some of the vectors, with their digits, and some of so many columns, whose sums stay in the cache."""
    for group in cut(len(vectors), BAND // digits):
        some = Digits(vectors[group], digits)
        for part in cut(count, PANEL_BYTES // (8 * some.width)):
            yield group, part, some


def join_digits(products: Floats, worths: Floats) -> Floats:
    return np.einsum("cmd,md->mc", products.reshape(-1, *worths.shape), worths)


def weight_levels(weights: Floats, exact: bool) -> tuple[float, Indices] | None:
    """A unit, and the weights as whole multiples of it below 128², where that is close enough."""
    is_kept = weights > 0
    kept = weights[is_kept]
    if not (len(kept) and np.isfinite(weights).all()):
        return None
    if kept.min() == kept.max():
        return kept[0], is_kept.astype(np.int64)
    for top in () if exact else (127, 128**2 - 1):
        unit = kept.max() / top
        levels = np.maximum(np.rint(weights / unit), is_kept)
        ratios = kept / (unit * levels[is_kept])
        if np.abs(ratios - 1).mean() < 0.01:
            return unit, levels.astype(np.int64)
    return None


def weighable_origins(lines: Array, indices: Indices, levels: Indices) -> Indices | None:
    """Origins from which these columns, times a digit of the levels, fit a signed byte, if there are any."""
    if levels.max() == 1:
        return np.full(len(indices), 0 if lines.dtype == np.int8 else 128)
    lows, highs = ranges = np.empty((2, len(indices)), np.int64)
    kernels.find_ranges(lines, read_only(indices), ranges)
    return lows + 1 if (highs - lows).max() <= 2 else None


def cross(
    lines: Array,
    left: Indices,
    left_centre: Floats,
    right: Indices,
    right_centre: Floats,
    origins: Indices,
    levels: Indices,
    rows: slice,
    is_lower: bool,
) -> Floats:
    """Σ levels·(a − centre)(b − centre), for a in `left` and b in `right`, whose origins are given.

    With `is_lower` the two are the same, and only the lower triangle is right.
    """
    levels = levels[rows]
    kept, width = np.flatnonzero(levels), len(right) + 1
    is_picked = len(kept) * (width + 60) < len(levels) * width  # picking a value out costs about 60 products
    both = read_only(right if is_lower else np.concatenate([left, right]))
    left_whole, right_whole = np.rint(left_centre), np.rint(right_centre)
    products, totals = np.zeros((len(left), width)), np.zeros(width)
    for place in (0, 7) if levels.max() > 127 else (0,):
        digit = ((levels[kept] if is_picked else levels) >> place & 127).astype(np.int8)
        sums = _Sums(len(left), width)
        for some in cut(len(digit), PANEL_BYTES // (len(both) if is_picked else width)):
            length, panel = some.stop - some.start, sums.panel(some)
            source, chosen, first = lines, both, rows.start + some.start
            if is_picked:
                source, chosen, first = np.empty((len(both), length), lines.dtype), np.arange(len(both)), 0
                kernels.take_rows(lines, both, rows.start + kept[some], source)
            own = read_only(chosen[-len(right) :])
            kernels.weigh_lines(read_only(source), own, first, origins, digit[some], panel)
            panel[len(right), :length] = digit[some]
            sums.add(source, chosen[: len(left)], slice(first, first + length), panel, is_lower)
        products += 2**place * sums.about(left_whole)
        totals += 2**place * sums.totals
    # Moving to the whole numbers nearest the centres is exact, and what is left to move cancels no digits.
    gram, left_sums = products[:, :-1], products[:, -1]
    gram -= np.outer(left_sums, right_whole - origins)
    gram -= np.outer(left_sums, right_centre - right_whole)
    right_sums = (
        totals[:-1] - totals[-1] * (right_whole - origins) - totals[-1] * (right_centre - right_whole)
    )
    gram -= np.outer(left_centre - left_whole, right_sums)
    return gram
