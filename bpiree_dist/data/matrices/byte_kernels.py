"""Exact products of genotypes with signed bytes, by AVX2, which multiplies 32 pairs in one instruction."""

import numpy as np

from bpiree_dist.data.matrices.vectors import LEFT, RIGHT, SPAN, STEP, tile, unpack_step
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.compiler import kernel
from bpiree_dist.model.pointers import address_of, bits_of, integers, octets, prefetch

BAND = 96  # signed lines at a time, whose spans stay in the second cache
_BYTE_ONES = 0x0101010101010101
_ROUNDER = 1.5 * 2**52 + 0x808080808080  # leaves a sum's whole part in its low bytes, each 128 too high


def add_products(
    left: Indices, length: int, coding: int, is_packed: bool, right: Array, is_lower: bool, out: Floats
) -> bool:
    """out += (`length` bytes at each of the addresses `left`) @ right.T, whose lines end in zeros.

    `coding` is a mask for each byte. If `is_packed`, its byte k is instead the value of the two-bit code k,
    and `right` is dealt by `genotype_kernels.deal`. With `is_lower`, most tiles above the diagonal are left
    out, though not those of the last columns. Returns False, leaving `out` spoilt, at a value above 2.
    """
    room = np.zeros((LEFT + 1) * SPAN + STEP, np.uint8)  # a kernel would free it once it had its address
    return _add_products(left, length, coding, is_packed, right, is_lower, out, room)


@kernel
def _add_products(
    left: Indices,
    length: int,
    coding: int,
    is_packed: bool,
    right: Array,
    is_lower: bool,
    out: Floats,
    room: Array,
) -> bool:
    strips, stride, spread = address_of(room) + STEP - 1 & -STEP, right.shape[1], 4 if is_packed else 1
    held, mask = strips + LEFT * SPAN, (coding & 255) * _BYTE_ONES
    # A few signed lines stay in the cache whole, and then each left line is best read from end to end.
    spans = (length * spread - 1) // SPAN + 1
    inner = spans if len(right) * stride <= BAND * SPAN else 1
    for band in range(0, len(right), BAND):
        tiles = (min(BAND, len(right) - band) + RIGHT - 1) // RIGHT
        ahead, next_start, next_i = (SPAN // spread // STEP + tiles - 1) // tiles * STEP, 0, 0
        for turn in range(1, spans * len(left) // LEFT + 1):
            start, i = next_start, next_i
            next_start = (turn % inner + turn // (inner * len(left) // LEFT)) * SPAN // spread
            next_i = turn // inner * LEFT % len(left)
            size, seen = min(SPAN // spread, length - start), 0
            for a in range(LEFT):
                source, strip = left[i + a] + start, strips + a * SPAN
                if size % STEP:  # a mapped file may end here
                    for k in range(size):
                        octets(held, 0)[k] = octets(source, 0)[k]
                    source = held
                for step in range(0, size if is_packed else 0, STEP):
                    unpack_step(source + step, strip + 4 * step, coding)
                given, target = integers(source, 0), integers(strip, 0)
                for k in range(0 if is_packed else (size + 7) // 8):
                    target[k] = values = given[k] & mask
                    seen |= values | values + _BYTE_ONES
            if seen & ~(3 * _BYTE_ONES):
                return False
            rows = (size + STEP - 1 & -STEP) * spread
            for j in range(band, min(band + BAND, len(right)), RIGHT):
                begin = (j - band) // RIGHT * ahead  # the next strips come in while this one is multiplied
                for offset in range(begin, min(begin + ahead, SPAN // spread), STEP):
                    for a in range(LEFT):
                        prefetch(left[next_i + a] + next_start + offset)
                if not is_lower or j < i + LEFT or j == len(right) - RIGHT:
                    sums = tile(strips, address_of(right) + j * stride + start * spread, stride, rows)
                    for a in range(LEFT):
                        for b in range(RIGHT):
                            out[np.uint64(i + a), np.uint64(j + b)] += sums[a * RIGHT + b]
    return True


@kernel
def split_digits(vectors: Floats, start: int, stop: int, scales: Floats, digits: int, out: Array) -> None:
    """Write vectors[:, start:stop] × scales, rounded, in signed digits of base 256: a line for each."""
    for t in range(len(scales)):
        vector, scale = vectors[t, start:stop], scales[t]
        for d in range(digits):
            line = out[t * digits + d]
            for i in range(len(vector)):
                line[i] = (bits_of(vector[i] * scale + _ROUNDER) >> 8 * d) - 128


@kernel
def weigh_lines(
    lines: Array, indices: Indices, start: int, origins: Indices, levels: Array, out: Array
) -> None:
    """out = (lines[indices, start:] − origins) × levels, for as many rows as there are levels."""
    for j in range(len(indices)):
        line, target, origin = lines[indices[j], start:], out[j], origins[j]
        for i in range(len(levels)):
            target[i] = (line[i] - origin) * levels[i]


@kernel
def take_rows(lines: Array, indices: Indices, rows: Indices, out: Array) -> None:
    for j in range(len(indices)):
        line, target = lines[indices[j]], out[j]
        for i in range(len(rows)):
            target[i] = line[np.uint64(rows[i])]


@kernel
def find_ranges(lines: Array, indices: Indices, out: Indices) -> None:
    for j in range(len(indices)):
        line = lines[indices[j]]
        low = high = line[0]
        for i in range(len(line)):
            low, high = min(low, line[i]), max(high, line[i])
        out[0, j], out[1, j] = low, high


@kernel
def add_totals(lines: Array, out: Floats) -> None:
    for j in range(len(out)):
        line, total = lines[j], np.int32(0)  # a panel is too small to overflow it
        for i in range(len(line)):
            total = np.int32(total + line[i])
        out[j] += total
