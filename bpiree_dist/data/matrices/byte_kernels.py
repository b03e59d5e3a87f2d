"""Exact products of bytes by AVX-512 VNNI, which multiplies and adds 64 pairs in one instruction."""

from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.compiler import kernel

LEFT, RIGHT = 4, 6  # the 24 sums of a tile and its operands fill the 32 registers
STEP = 64
BAND = 16 * RIGHT  # signed lines at a time
_SPAN = 4096  # bytes of a line at a time: a band then stays in the second cache


def has_vnni() -> bool:
    """Whether `add_products` can be compiled here."""
    if any(getattr(numba.config, name) is not None for name in ("CPU_NAME", "CPU_FEATURES")):
        return False
    try:
        features = llvm.get_host_cpu_features()
    except RuntimeError:  # not every system tells
        return False
    return all([getattr(numba.config, "ENABLE_AVX", 0), features.get("avx512vnni"), features.get("avx512bw")])


def build_tile(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The code of a tile, whose last arguments are a flip and a mask, or for packed lines a table."""
    left, ahead, right, stride, length, *coding = arguments
    places = 4 if len(coding) == 1 else 1
    i8, i32, i64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)
    octets, words = ir.VectorType(i8, STEP), ir.VectorType(i32, STEP // 4)

    def call(name: str, result: Any, *values: Any) -> Any:
        kind = ir.FunctionType(result, [value.type for value in values])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), values)

    def pick(first: Any, second: Any, order: Any) -> Any:
        return builder.shuffle_vector(first, second, ir.VectorType(i32, len(order))(list(order)))

    def repeat(value: Any) -> Any:
        one = builder.insert_element(octets(None), builder.trunc(value, i8), i32(0))
        return pick(one, one, [0] * STEP)

    def at(address: Any, offset: Any) -> Any:
        return builder.inttoptr(builder.add(address, offset), octets.as_pointer())

    def decode(line: Any, place: int) -> Any:
        if places == 1:
            return builder.and_(builder.xor(line, repeat(coding[0])), repeat(coding[1]))
        table = builder.insert_element(words(None), builder.trunc(coding[0], i32), i32(0))
        table = builder.bitcast(pick(table, table, [0] * words.count), octets)
        shifted = builder.lshr(builder.bitcast(line, words), words([2 * place] * words.count))
        codes = builder.and_(builder.bitcast(shifted, octets), octets([3] * STEP))
        return call("x86.avx512.pshuf.b.512", octets, table, codes)

    def step(offset: Any, load: Any) -> None:
        for place in range(places):
            lefts = [decode(load(at(line, offset)), place) for line in cgutils.unpack_tuple(builder, left)]
            along = builder.add(builder.mul(offset, i64(places)), i64(place * STEP))
            for j in range(RIGHT):
                signed = builder.load(at(builder.add(right, builder.mul(stride, i64(j))), along), align=1)
                for unsigned, total in zip(lefts, totals[j::RIGHT], strict=True):
                    operands = (
                        builder.load(total),
                        *(builder.bitcast(side, words) for side in (unsigned, signed)),
                    )
                    builder.store(call("x86.avx512.vpdpbusd.512", words, *operands), total)

    totals = [cgutils.alloca_once_value(builder, words(None)) for _ in range(LEFT * RIGHT)]
    whole = builder.and_(length, i64(-STEP))
    with cgutils.for_range_slice(builder, i64(0), whole, i64(STEP)) as (offset, _):
        for line in cgutils.unpack_tuple(builder, ahead):
            call("prefetch.p0", ir.VoidType(), at(line, offset), i32(0), i32(2), i32(1))
        step(offset, lambda pointer: builder.load(pointer, align=1))
    with builder.if_then(builder.icmp_signed("<", whole, length)):  # a mapped file may end here
        held = builder.icmp_signed("<", octets(list(range(STEP))), repeat(builder.sub(length, whole)))
        step(
            whole,
            lambda pointer: call("masked.load.v64i8.p0", octets, pointer, i32(1), held, octets(None)),
        )

    sums = [builder.load(total) for total in totals]
    for _ in range(4):  # each round adds neighbours, and packs two registers into one
        pairs = zip(sums[::2], [*sums[1::2], words(None)], strict=False)
        sums = [builder.add(pick(*pair, range(0, 32, 2)), pick(*pair, range(1, 32, 2))) for pair in pairs]
    values = [builder.extract_element(sums[k // 16], i32(k % 16)) for k in range(LEFT * RIGHT)]
    return context.make_tuple(builder, signature.return_type, values)


def _typed_tile(
    _: Any, left: Any, ahead: Any, right: Any, stride: Any, length: Any, flip: Any, mask: Any
) -> Any:
    """The LEFT × RIGHT dot products of unsigned lines, as (byte ^ flip) & mask, with signed ones.

    `left` holds the addresses of the first. The others start at `right`, `stride` apart, and end in zeros
    up to a whole step. The lines at `ahead` are fetched into the cache meanwhile.
    """
    result = numba.types.UniTuple(numba.int32, LEFT * RIGHT)
    return result(left, ahead, *[numba.int64] * 5), build_tile


_tile: Any = intrinsic(_typed_tile)


@kernel
def add_products(
    left: Indices, length: int, flip: int, mask: int, right: Array, is_lower: bool, out: Floats
) -> None:
    """out += (the lines at the addresses `left`, as `_tile` reads them) @ right.T, in whole tiles.

    With `is_lower`, most tiles above the diagonal are left out, though not those of the last columns.
    """
    base, stride = np.int64(right.ctypes.data), right.shape[1]
    span = _SPAN if len(right) > 2 * RIGHT else 8 * _SPAN  # more than 65,536 could overflow an int32
    for band in range(0, len(right), BAND):
        end = band + BAND if band + BAND < len(right) else len(right)
        for start in range(0, length, span):
            size = span if start + span < length else length - start
            for i in range(0, len(left), LEFT):
                lines = (left[i] + start, left[i + 1] + start, left[i + 2] + start, left[i + 3] + start)
                k = i + LEFT if i + LEFT < len(left) else i
                ahead = (left[k] + start, left[k + 1] + start, left[k + 2] + start, left[k + 3] + start)
                for j in range(band, end, RIGHT):
                    if is_lower and i + LEFT <= j < len(right) - RIGHT:
                        continue
                    sums = _tile(lines, ahead, base + j * stride + start, stride, size, flip, mask)
                    for a in range(LEFT):
                        for b in range(RIGHT):
                            out[np.uint64(i + a), np.uint64(j + b)] += sums[a * RIGHT + b]


@kernel
def split_digits(vectors: Floats, start: int, stop: int, scales: Floats, digits: int, out: Array) -> None:
    """Write vectors[:, start:stop] × scales, rounded, in signed digits of base 256: a line for each."""
    for t in range(len(scales)):
        vector, scale = vectors[t, start:stop], scales[t]
        for d in range(digits):
            line = out[t * digits + d]
            for i in range(len(vector)):
                line[i] = ((np.int64(np.rint(vector[i] * scale)) + 0x808080808080) >> 8 * d) - 128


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
