"""Loops over genotypes at two bits a call. `lines` has a row of bytes for each column, lowest bits first.

The codes are PLINK's: 0 is two copies of the counted allele, 1 a missing call, 2 one copy, and 3 none.
"""

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from bpiree_dist.data.matrices.vectors import LANES, STEP, sum_at
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.compiler import helper, kernel
from bpiree_dist.model.pointers import address_of, integers, octets

_EVEN_BITS = 0x5555555555555555
_LOW_BITS = np.uint64(_EVEN_BITS)
_ONE = np.uint64(1)
_PAIRS, _BYTES = 0x0000FFFF0000FFFF, 0x00FF00FF00FF00FF  # every other


def _typed_ones(_: Any, word: Any) -> Any:
    return numba.int64(numba.uint64), lambda _, builder, __, arguments: builder.ctpop(arguments[0])


_ones: Any = intrinsic(_typed_ones)


@kernel
def deal(panel: Array) -> None:
    """Reorder each 4·STEP entries of each line as a tile meets them: by their place in a byte."""
    held = np.empty(STEP, np.uint32)
    for j in range(len(panel)):
        line = panel[j]
        words = line.view(np.uint32)
        for step in range(len(words) // STEP):
            source, target = words[step * STEP :], line[4 * step * STEP :]
            for i in range(STEP):
                held[i] = source[i]
            for i in range(STEP):
                target[i], target[STEP + i] = held[i], held[i] >> 8
                target[2 * STEP + i], target[3 * STEP + i] = held[i] >> 16, held[i] >> 24


@helper
def _spread(byte: Any) -> Any:
    """Each of its codes in a byte of its own."""
    word = np.uint32(byte)
    return np.uint32((word | word << 6 | word << 12 | word << 18) & 0x03030303)


@kernel
def weigh(lines: Array, indices: Indices, start: int, levels: Array, calls: Array, gaps: Array) -> None:
    """From byte `start` on: levels × (copies − 1) in `calls`, and in any `gaps` the missing calls' levels."""
    words = np.empty(len(levels) // 4, np.uint32)
    codes = words.view(np.uint8)
    for j in range(len(indices)):
        line, target = lines[indices[j], start:], calls[j]
        for i in range(len(words)):
            words[i] = _spread(line[i])
        for i in range(len(levels)):
            target[i] = levels[i] * ((codes[i] == 0) - np.int8(codes[i] == 3))
        if len(gaps):
            target = gaps[j]
            for i in range(len(levels)):
                target[i] = levels[i] * (codes[i] == 1)


@helper
def _swap_bits(a: int, b: int, shift: int, mask: int) -> tuple[int, int]:
    differing = (a >> shift ^ b) & mask
    return a ^ differing << shift, b ^ differing


@kernel
def turn(panel: Array, out: Array) -> None:
    """out = panel.T, for bytes viewed as words of eight. So each square of 8 × 8 stays in registers."""
    length, width = panel.shape[1], out.shape[1]
    for first in range(0, length, 8):  # a cache line of each line
        for j in range(width):
            for i in range(first, first + 8):
                given = integers(address_of(panel), 8 * j * length + i)
                a, e = _swap_bits(given[0], given[4 * length], 32, 0xFFFFFFFF)
                b, f = _swap_bits(given[length], given[5 * length], 32, 0xFFFFFFFF)
                c, g = _swap_bits(given[2 * length], given[6 * length], 32, 0xFFFFFFFF)
                d, h = _swap_bits(given[3 * length], given[7 * length], 32, 0xFFFFFFFF)
                (a, c), (b, d) = _swap_bits(a, c, 16, _PAIRS), _swap_bits(b, d, 16, _PAIRS)
                (e, g), (f, h) = _swap_bits(e, g, 16, _PAIRS), _swap_bits(f, h, 16, _PAIRS)
                turned = integers(address_of(out), 8 * i * width + j)
                turned[0], turned[width] = _swap_bits(a, b, 8, _BYTES)
                turned[2 * width], turned[3 * width] = _swap_bits(c, d, 8, _BYTES)
                turned[4 * width], turned[5 * width] = _swap_bits(e, f, 8, _BYTES)
                turned[6 * width], turned[7 * width] = _swap_bits(g, h, 8, _BYTES)


@kernel
def sum_at_gaps(addresses: Indices, length: int, rows: Array, room: Indices, out: Array) -> None:
    """out[j] = the sum of the `rows` at the missing calls among `length` bytes at addresses[j], if any.

    No branch depends on the calls, since no processor could predict it. `room` is (2, calls + 2).
    """
    whole, width = length // 8, rows.shape[1]
    found, places = integers(address_of(room), 0), integers(address_of(room), room.shape[1])
    for j in range(len(addresses)):
        words, last = integers(addresses[j], 0), 0
        for i in range(8 * whole, length):
            last |= numba.int64(octets(addresses[j], 0)[i]) << 8 * (i % 8)
        found[0], places[0] = last & ~(last >> 1) & _EVEN_BITS, 32 * whole
        count, k = np.int64(found[0] != 0), 0
        for i in range(whole):
            found[count], places[count] = (gaps := words[i] & ~(words[i] >> 1) & _EVEN_BITS), 32 * i
            count += gaps != 0
        while k < count:  # a word with more gaps than one goes to the back of the queue
            gaps, place = found[k], places[k]
            found[count], places[count] = gaps & gaps - 1, place
            places[k] = (place + (_ones(np.uint64(~gaps & gaps - 1)) >> 1)) * width
            count, k = count + (gaps & gaps - 1 != 0), k + 1
        for t in range(0, width if count else 0, LANES):
            offsets = address_of(room) + 8 * room.shape[1]
            sum_at(address_of(rows) + t, offsets, count, address_of(out) + 4 * (j * width + t))


@kernel
def count_codes(lines: Array, n: int, out: Indices) -> None:
    """out[j, k] is how many of the first n calls of column j have code k."""
    whole = n // 32
    for j in range(len(lines)):
        line = lines[j]
        words, low, high, both = line[: 8 * whole].view(np.uint64), 0, 0, 0
        for i in range(whole):
            first, second = words[i] & _LOW_BITS, words[i] >> _ONE & _LOW_BITS
            low, high, both = low + _ones(first), high + _ones(second), both + _ones(first & second)
        out[j, 0], out[j, 1] = 32 * whole - low - high + both, low - both
        out[j, 2], out[j, 3] = high - both, both
        for i in range(32 * whole, n):
            out[j, line[i // 4] >> 2 * (i % 4) & 3] += 1


@kernel
def unpack(lines: Array, indices: Indices, start: int, tables: Array, out: Array) -> None:
    """out[j] = tables[j, the codes of column j from byte `start` on]."""
    for j in range(len(indices)):
        line, table, target = lines[indices[j], start:], tables[j], out[j]
        whole = len(target) // 4
        for i in range(whole):
            byte = line[i]
            for place in range(4):
                target[4 * i + place] = table[np.uint64(byte >> 2 * place & 3)]
        for i in range(4 * whole, len(target)):
            target[i] = table[line[whole] >> 2 * (i % 4) & 3]


@kernel
def add_combination(
    lines: Array, indices: Indices, tables: Floats, x: Floats, start: int, stop: int, out: Floats
) -> None:
    """out += Σ x[j]·tables[j, the codes of column j], over the bytes start:stop. The columns come in eights.

    The codes of four columns make one byte, by which their sum is looked up.
    """
    words, sums, pairs = np.empty((2, stop - start), np.uint32), np.empty((2, 256)), np.empty((2, 16))
    first, second = words[0].view(np.uint8), words[1].view(np.uint8)
    for eight in range(0, len(indices), 8):
        for half in range(2):
            j, target = eight + 4 * half, words[half]
            a, b = lines[indices[j], start:], lines[indices[j + 1], start:]
            c, d = lines[indices[j + 2], start:], lines[indices[j + 3], start:]
            for i in range(len(target)):
                target[i] = _spread(a[i]) | _spread(b[i]) << 2 | _spread(c[i]) << 4 | _spread(d[i]) << 6
            for i in range(32):
                k = j + 2 * (i // 16)
                pairs[i // 16, i % 16] = x[k] * tables[k, i % 4] + x[k + 1] * tables[k + 1, i // 4 % 4]
            for i in range(256):
                sums[half, i] = pairs[0, i % 16] + pairs[1, i // 16]
        for i in range(len(out)):
            out[i] += sums[0, first[i]] + sums[1, second[i]]


@kernel
def pack_lines(copies: Array, out: Array) -> None:
    """Whatever is not 0, 1 or 2 is a missing call."""
    words = np.zeros(out.shape[1], np.uint32)
    codes = words.view(np.uint8)
    for j in range(len(copies)):
        line, target = copies[j], out[j]
        for i in range(len(line)):
            codes[i] = 1 + 2 * (line[i] == 0) + (line[i] == 1) - (line[i] == 2)
        for i in range(len(words)):
            target[i] = words[i] | words[i] >> 6 | words[i] >> 12 | words[i] >> 18
