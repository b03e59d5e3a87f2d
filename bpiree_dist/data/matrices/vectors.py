"""Loops that the compiler would not turn into vector instructions, written in those. All take addresses."""

from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir

from bpiree_dist.model.pointers import intrinsic

LEFT, RIGHT = 4, 2  # the sums of a tile and its operands fit the 16 registers
STEP = 64
SPAN = 2048  # over so many rows, a 16-bit sum of genotypes times bytes cannot overflow
LANES = 16

_I8, _I32, _I64 = map(ir.IntType, (8, 32, 64))
_BYTES, _SHORTS, _INTS = (ir.VectorType(ir.IntType(bits), 256 // bits) for bits in (8, 16, 32))


def has_avx2() -> bool:
    """Whether `tile` and `unpack_step` can be compiled here."""
    if any(getattr(numba.config, name) is not None for name in ("CPU_NAME", "CPU_FEATURES")):
        return False
    try:
        return bool(getattr(numba.config, "ENABLE_AVX", 0) and llvm.get_host_cpu_features().get("avx2"))
    except RuntimeError:  # not every system tells
        return False


def _avx2(builder: Any, name: str, result: Any, a: Any, b: Any) -> Any:
    name, kind = f"llvm.x86.avx2.{name}", ir.FunctionType(result, [a.type, b.type])
    return builder.call(builder.module.globals.get(name) or ir.Function(builder.module, kind, name), [a, b])


def _at(builder: Any, kind: Any, start: Any, offset: Any) -> Any:
    return builder.inttoptr(builder.add(start, offset), kind.as_pointer())


def _sum_over(builder: Any, stop: Any, step: int, kinds: list[Any], terms: Any) -> list[Any]:
    """The sums of terms(offset), over range(0, stop, step), which must not be empty."""
    entry, loop, end = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(loop)
    builder.position_at_end(loop)
    offset, totals = builder.phi(_I64), [builder.phi(kind) for kind in kinds]
    sums = [builder.add(total, term) for total, term in zip(totals, terms(offset), strict=True)]
    following = builder.add(offset, _I64(step))
    for value, after in zip([offset, *totals], [following, *sums], strict=True):
        value.add_incoming(value.type(None), entry)
        value.add_incoming(after, loop)
    builder.cbranch(builder.icmp_signed("<", following, stop), loop, end)
    builder.position_at_end(end)
    return sums


def _build_tile(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    left, right, stride, length = arguments

    def products(offset: Any) -> Any:
        def load(first: Any, apart: Any, line: int) -> Any:
            start = builder.add(first, builder.mul(apart, _I64(line)))
            return builder.load(_at(builder, _BYTES, start, offset), align=1)

        signed = [load(right, stride, j) for j in range(RIGHT)]
        for i in range(LEFT):
            unsigned = load(left, _I64(SPAN), i)
            yield from (_avx2(builder, "pmadd.ub.sw", _SHORTS, unsigned, line) for line in signed)

    sums = _sum_over(builder, length, 32, [_SHORTS] * (LEFT * RIGHT), products)
    sums = [_avx2(builder, "pmadd.wd", _INTS, total, _SHORTS([1] * 16)) for total in sums]
    while len(sums) > 1:  # each round adds neighbours, and packs two registers into one
        evens, odds = (_INTS(list(range(first, 16, 2))) for first in (0, 1))
        pairs = zip(sums[::2], sums[1::2], strict=True)
        sums = [
            builder.add(builder.shuffle_vector(*p, evens), builder.shuffle_vector(*p, odds)) for p in pairs
        ]
    values = [builder.extract_element(sums[0], _I32(k)) for k in range(LEFT * RIGHT)]
    return context.make_tuple(builder, signature.return_type, values)


@intrinsic
def tile(_: Any, left: Any, right: Any, stride: Any, length: Any) -> Any:
    """The LEFT × RIGHT dot products of lines of 0, 1 and 2, SPAN apart, with signed ones, `stride` apart."""
    return numba.types.UniTuple(numba.int32, LEFT * RIGHT)(*[numba.int64] * 4), _build_tile


def _build_unpack(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    source, target, coding = arguments
    first = builder.insert_element(_INTS(None), builder.trunc(coding, _I32), _I32(0))
    table = builder.bitcast(builder.shuffle_vector(first, first, _INTS(None)), _BYTES)
    for offset in range(0, STEP, 32):
        packed = builder.load(_at(builder, _SHORTS, source, _I64(offset)), align=1)
        for place in range(4):
            codes = builder.and_(builder.lshr(packed, _SHORTS([2 * place] * 16)), _SHORTS([0x0303] * 16))
            values = _avx2(builder, "pshuf.b", _BYTES, table, builder.bitcast(codes, _BYTES))
            builder.store(values, _at(builder, _BYTES, target, _I64(place * STEP + offset)), align=1)


@intrinsic
def unpack_step(_: Any, source: Any, target: Any, coding: Any) -> Any:
    """Write STEP bytes' first two-bit codes, then their second, and so on: each as that byte of `coding`."""
    return numba.none(*[numba.int64] * 3), _build_unpack


def _build_sum(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    (first, offsets, count, out), wide = arguments, ir.VectorType(_I32, LANES)

    def row(place: Any) -> list[Any]:
        offset = builder.load(_at(builder, _I64, offsets, place))
        return [
            builder.sext(builder.load(_at(builder, ir.VectorType(_I8, LANES), first, offset), align=1), wide)
        ]

    (total,) = _sum_over(builder, builder.mul(count, _I64(8)), 8, [wide], row)
    builder.store(total, _at(builder, wide, out, _I64(0)), align=1)


@intrinsic
def sum_at(_: Any, first: Any, offsets: Any, count: Any, out: Any) -> Any:
    """Sum the LANES signed bytes at each of one or more offsets from `first`, into 32-bit integers."""
    return numba.none(*[numba.int64] * 4), _build_sum
