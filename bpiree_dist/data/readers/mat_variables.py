"""The variables of a MATLAB 5 to 7 file, each on its own.

SciPy's listing stops at the first that it does not know, such as a string, a table or a date.
"""

import io
import os
import struct
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import scipy.io

_FILE_HEADER, _COMPRESSED, _OPAQUE = 128, 15, 17
_HEAD_BYTES = 4096
_INTEGERS = [f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u")]
_CLASSES = (
    "unknown",
    "cell",
    "struct",
    "object",
    "char",
    "sparse",
    "double",
    "single",
    *_INTEGERS,
    "function",
)


class Variable(NamedTuple):
    name: str
    kind: str
    shape: tuple[int, ...]
    nbytes: int
    """Once it is decompressed."""
    span: range
    """Its bytes in the file."""


def list_variables(path: str) -> Iterator[Variable]:
    """A variable whose head is spoilt is named by its place, and has the kind "damaged variable"."""
    with open(path, "rb") as file:
        order = "<" if file.read(_FILE_HEADER).endswith(b"IM") else ">"
        while len(tag := file.read(8)) == 8 and any(tag):
            code, size = struct.unpack(order + "II", tag)
            span, head = range(file.tell() - 8, file.tell() + size), file.read(min(size, _HEAD_BYTES))
            try:
                head = (
                    zlib.decompressobj().decompress(head, _HEAD_BYTES) if code == _COMPRESSED else tag + head
                )
                variable = _parse(head, order, span)
            except ValueError, StopIteration, struct.error, zlib.error:
                variable = Variable(f"<byte {span.start}>", "damaged variable", (), 0, span)
            if variable.name:  # the one without a name holds the contents of MATLAB's objects
                yield variable
            file.seek(span.stop)


def load_variable(path: str, variable: Variable) -> Any:
    with _Excerpt(path, variable.span) as file:
        return scipy.io.loadmat(file, variable_names=[variable.name], spmatrix=False)[variable.name]


def _parse(head: bytes, order: str, span: range) -> Variable:
    fields = _fields(head, order)
    code = struct.unpack_from(order + "I", next(fields))[0] & 0xFF
    nbytes = struct.unpack_from(order + "I", head, 4)[0]
    if code == _OPAQUE:  # it has no shape, but a name, a type system and a class
        name, _, kind = (next(fields).decode("latin-1") for _ in range(3))
        return Variable(name, kind, (), nbytes, span)
    shape = tuple(length for (length,) in struct.iter_unpack(order + "i", next(fields)))
    kind = _CLASSES[code if code < len(_CLASSES) else 0]
    return Variable(
        next(fields).decode("latin-1"), kind, shape[:-1] if kind == "char" else shape, nbytes, span
    )


def _fields(head: bytes, order: str) -> Iterator[bytes]:
    place = 8
    while True:
        code, size = struct.unpack_from(order + "II", head, place)
        start, size = (place + 4, code >> 16) if code >> 16 else (place + 8, size)  # short ones share the tag
        if start + size > len(head):
            raise ValueError("a field of impossible length")
        yield head[start : start + size]
        place = -(-(start + size) // 8) * 8


class _Excerpt(io.BufferedReader):
    """A file as if it held only its header and one variable."""

    def __init__(self, path: str, span: range) -> None:
        super().__init__(io.FileIO(path))
        self._span, self._place = span, 0

    def tell(self) -> int:
        return self._place

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._place = offset + (0, self._place, _FILE_HEADER + len(self._span))[whence]
        return self._place

    def read(self, size: int | None = -1) -> bytes:
        in_header = self._place < _FILE_HEADER
        start = self._place if in_header else self._span.start + self._place - _FILE_HEADER
        left = max(0, (_FILE_HEADER if in_header else self._span.stop) - start)
        super().seek(start)
        data = super().read(left if size is None or size < 0 else min(size, left))
        self._place += len(data)
        return data
