"""Exact products of genotypes with signed bytes, by AVX2, which multiplies 32 pairs in one instruction."""

from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir

from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.compiler import kernel
from bpiree_dist.model.pointers import address_of, bits_of, integers, intrinsic, octets, prefetch

LEFT, RIGHT = 4, 2  # the sums of a tile and its operands fit the 16 registers
STEP = 64
BAND = 96  # signed lines at a time, whose spans stay in the second cache
_SPAN = 2048  # over so many rows, a 16-bit sum of genotypes times bytes cannot overflow
_BYTE_ONES, _PAIR_ONES = 0x0101010101010101, 0x5555555555555555
_ROUNDER = 1.5 * 2**52 + 0x808080808080  # leaves a sum's whole part in its low bytes, each 128 too high


def has_avx2() -> bool:
    """Whether `add_products` can be compiled here."""
    if any(getattr(numba.config, name) is not None for name in ("CPU_NAME", "CPU_FEATURES")):
        return False
    try:
        return bool(getattr(numba.config, "ENABLE_AVX", 0) and llvm.get_host_cpu_features().get("avx2"))
    except RuntimeError:  # not every system tells
        return False


def _build_tile(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (left, right, stride, length), i32, i64 = arguments, ir.IntType(32), ir.IntType(64)
    bytes32, shorts, ints = (ir.VectorType(ir.IntType(bits), 256 // bits) for bits in (8, 16, 32))

    def call(name: str, result: Any, a: Any, b: Any) -> Any:
        name, kind = f"llvm.x86.avx2.{name}", ir.FunctionType(result, [a.type, b.type])
        return builder.call(
            builder.module.globals.get(name) or ir.Function(builder.module, kind, name), [a, b]
        )

    def load(first: Any, apart: Any, line: int) -> Any:
        location = builder.add(builder.add(first, builder.mul(apart, i64(line))), offset)
        return builder.load(builder.inttoptr(location, bytes32.as_pointer()), align=1)

    entry, loop, end = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(loop)
    builder.position_at_end(loop)
    offset, totals = builder.phi(i64), [builder.phi(shorts) for _ in range(LEFT * RIGHT)]
    signed, sums = [load(right, stride, j) for j in range(RIGHT)], list[Any]()
    for i in range(LEFT):
        unsigned = load(left, i64(_SPAN), i)
        for j in range(RIGHT):
            sums.append(builder.add(totals[len(sums)], call("pmadd.ub.sw", shorts, unsigned, signed[j])))
    following = builder.add(offset, i64(32))
    for value, after in zip([offset, *totals], [following, *sums], strict=True):
        value.add_incoming(value.type(None), entry)
        value.add_incoming(after, loop)
    builder.cbranch(builder.icmp_signed("<", following, length), loop, end)
    builder.position_at_end(end)
    sums = [call("pmadd.wd", ints, total, shorts([1] * 16)) for total in sums]
    while len(sums) > 1:  # each round adds neighbours, and packs two registers into one
        evens, odds = (ints(list(range(first, 16, 2))) for first in (0, 1))
        pairs = zip(sums[::2], sums[1::2], strict=True)
        sums = [
            builder.add(builder.shuffle_vector(*p, evens), builder.shuffle_vector(*p, odds)) for p in pairs
        ]
    values = [builder.extract_element(sums[0], i32(k)) for k in range(LEFT * RIGHT)]
    return context.make_tuple(builder, signature.return_type, values)


@intrinsic
def _tile(_: Any, left: Any, right: Any, stride: Any, length: Any) -> Any:
    """The LEFT × RIGHT dot products of lines of 0, 1 and 2, _SPAN apart, with signed ones, `stride` apart."""
    return numba.types.UniTuple(numba.int32, LEFT * RIGHT)(*[numba.int64] * 4), _build_tile


def add_products(
    left: Indices, length: int, coding: int, is_packed: bool, right: Array, is_lower: bool, out: Floats
) -> bool:
    """out += (`length` bytes at each of the addresses `left`) @ right.T, whose lines end in zeros.

    `coding` is a mask for each byte. If `is_packed`, its byte k is instead the value of the two-bit code k,
    and `right` is dealt by `genotype_kernels.deal`. With `is_lower`, most tiles above the diagonal are left
    out, though not those of the last columns. Returns False, leaving `out` spoilt, at a value above 2.
    """
    room = np.zeros((LEFT + 1) * _SPAN + STEP, np.uint8)  # a kernel would free it once it had its address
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
    held, mask = strips + LEFT * _SPAN, (coding & 255) * _BYTE_ONES
    v0, v1, v2, v3 = coding & 3, coding >> 8 & 3, coding >> 16 & 3, coding >> 24 & 3
    first, low = v0 * _PAIR_ONES, (v0 ^ v1) * _PAIR_ONES
    high, both = (v0 ^ v2) * _PAIR_ONES, (v0 ^ v1 ^ v2 ^ v3) * _PAIR_ONES
    # A few signed lines stay in the cache whole, and then each left line is best read from end to end.
    spans = (length * spread - 1) // _SPAN + 1
    inner = spans if len(right) * stride <= BAND * _SPAN else 1
    for band in range(0, len(right), BAND):
        tiles = (min(BAND, len(right) - band) + RIGHT - 1) // RIGHT
        ahead, next_start, next_i = (_SPAN // spread // STEP + tiles - 1) // tiles * STEP, 0, 0
        for turn in range(1, spans * len(left) // LEFT + 1):
            start, i = next_start, next_i
            next_start = (turn % inner + turn // (inner * len(left) // LEFT)) * _SPAN // spread
            next_i = turn // inner * LEFT % len(left)
            size, seen = min(_SPAN // spread, length - start), 0
            for a in range(LEFT):
                source, strip = left[i + a] + start, strips + a * _SPAN
                if size % STEP:  # a mapped file may end here
                    for k in range(size):
                        octets(held, 0)[k] = octets(source, 0)[k]
                    source = held
                for step in range(0, size if is_packed else 0, STEP):
                    given, target = integers(source + step, 0), integers(strip + 4 * step, 0)
                    for k in range(STEP // 8):
                        ones, twos = 3 * (given[k] & _PAIR_ONES), 3 * (given[k] >> 1 & _PAIR_ONES)
                        values = first ^ ones & low ^ twos & high ^ ones & twos & both
                        for place in range(4):
                            target[place * STEP // 8 + k] = values >> 2 * place & 3 * _BYTE_ONES
                given, target = integers(source, 0), integers(strip, 0)
                for k in range(0 if is_packed else (size + 7) // 8):
                    target[k] = values = given[k] & mask
                    seen |= values | values + _BYTE_ONES
            if seen & ~(3 * _BYTE_ONES):
                return False
            rows = (size + STEP - 1 & -STEP) * spread
            for j in range(band, min(band + BAND, len(right)), RIGHT):
                begin = (j - band) // RIGHT * ahead  # the next strips come in while this one is multiplied
                for offset in range(begin, min(begin + ahead, _SPAN // spread), STEP):
                    for a in range(LEFT):
                        prefetch(left[next_i + a] + next_start + offset)
                if not is_lower or j < i + LEFT or j == len(right) - RIGHT:
                    sums = _tile(strips, address_of(right) + j * stride + start * spread, stride, rows)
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
def add_totals(lines: Array, out: Floats) -> None:
    for j in range(len(out)):
        line, total = lines[j], np.int32(0)  # a panel is too small to overflow it
        for i in range(len(line)):
            total = np.int32(total + line[i])
        out[j] += total
