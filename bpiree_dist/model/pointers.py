"""Raw pointers for kernels. Unlike arrays they carry no reference counts, so they compile sooner.

Nothing checks an index, and the caller keeps the memory alive.
"""

from typing import Any

import numba
from llvmlite import ir
from numba import extending, types

from bpiree_dist.model.arrays import Array
from bpiree_dist.model.compiler import helper

Pointer = Any
intrinsic: Any = extending.intrinsic


def address(array: Array) -> int:
    return array.__array_interface__["data"][0]


def _pointer_to(item: Any) -> Any:
    def cast(_: Any, location: Any, offset: Any = None) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            start = builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))
            return builder.gep(start, [arguments[1]])

        return types.CPointer(item)(types.int64, types.int64), build

    return intrinsic(cast)


floats = _pointer_to(types.float64)
"""floats(address, offset) points at that many numbers past the address."""
singles = _pointer_to(types.float32)
integers = _pointer_to(types.int64)
octets = _pointer_to(types.uint8)


@intrinsic
def bits_of(_: Any, number: Any) -> Any:
    """A float's bits, as an integer. Those of positive floats are ordered as the floats are."""
    return types.int64(types.float64), lambda _, builder, __, given: builder.bitcast(given[0], ir.IntType(64))


@intrinsic
def float_of(_: Any, bits: Any) -> Any:
    return types.float64(types.int64), lambda _, builder, __, given: builder.bitcast(
        given[0], ir.DoubleType()
    )


@intrinsic
def prefetch(_: Any, location: Any) -> Any:
    """Have the cache line at this address brought in. Any address will do."""

    def build(context: Any, builder: Any, _: Any, given: Any) -> None:
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(function, [builder.inttoptr(given[0], pointer), word(0), word(2), word(1)])

    return types.none(types.int64), build


@intrinsic
def fetch_and_add(_: Any, location: Any, amount: Any) -> Any:
    """Add to the integer at this address as one step that all threads see in order. Returns its old value."""

    def build(context: Any, builder: Any, _: Any, given: Any) -> Any:
        pointer = builder.inttoptr(given[0], ir.IntType(64).as_pointer())
        return builder.atomic_rmw("add", pointer, given[1], "seq_cst")

    return types.int64(types.int64, types.int64), build


@intrinsic
def compare_and_swap(_: Any, location: Any, old: Any, new: Any) -> Any:
    """Likewise replace that integer, if it is still `old`. Returns whether it was."""

    def build(context: Any, builder: Any, _: Any, given: Any) -> Any:
        pointer = builder.inttoptr(given[0], ir.IntType(64).as_pointer())
        return builder.extract_value(builder.cmpxchg(pointer, given[1], given[2], "seq_cst"), 1)

    return types.boolean(types.int64, types.int64, types.int64), build


def record_of(dtype: Any) -> Any:
    """Make record(address), which gives a kernel the record of this dtype that lies there."""
    kind = numba.from_dtype(dtype)

    def cast(_: Any, location: Any) -> Any:
        def build(context: Any, builder: Any, _: Any, given: Any) -> Any:
            return builder.inttoptr(given[0], context.get_value_type(kind))

        return kind(types.int64), build

    return intrinsic(cast)


def caller(signature: Any) -> Any:
    """Make call(address, arguments), by which a kernel calls any compiled callback of this signature."""

    def call(_: Any, location: Any, arguments: Any) -> Any:
        def build(context: Any, builder: Any, _: Any, given: Any) -> Any:
            result, *takes = map(context.get_value_type, (signature.return_type, *signature.args))
            function = builder.inttoptr(given[0], ir.FunctionType(result, takes).as_pointer())
            return builder.call(function, [builder.extract_value(given[1], k) for k in range(len(takes))])

        return signature.return_type(types.int64, types.Tuple(signature.args)), build

    return intrinsic(call)


@helper
def inner(x: Pointer, y: Pointer, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += x[i] * y[i]
    return total


@helper
def add_scaled(y: Pointer, scale: float, x: Pointer, count: int) -> None:
    for i in range(count):
        y[i] += scale * x[i]


@helper
def add_four(
    y: Pointer, a: float, p: Any, b: float, q: Any, c: float, r: Any, d: float, t: Any, count: int
) -> None:
    """Four at a time spare loads and stores of y."""
    for i in range(count):
        y[i] += a * p[i] + b * q[i] + c * r[i] + d * t[i]


@intrinsic
def copy(_: Any, target: Any, source: Any, count: Any) -> Any:
    """So many floats, from one pointer to another."""

    def build(context: Any, builder: Any, _: Any, given: Any) -> None:
        pointer, size = ir.IntType(8).as_pointer(), ir.IntType(64)
        move = builder.module.declare_intrinsic("llvm.memmove", [pointer, pointer, size])
        ends = [builder.bitcast(end, pointer) for end in given[:2]]
        builder.call(move, [*ends, builder.mul(given[2], size(8)), ir.IntType(1)(0)])

    return types.none(target, source, types.int64), build


@intrinsic
def address_of(_: Any, array: Any) -> Any:
    """In a kernel, of an array that its caller holds."""

    def build(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.ptrtoint(context.make_array(array)(context, builder, given[0]).data, ir.IntType(64))

    return types.int64(array), build
