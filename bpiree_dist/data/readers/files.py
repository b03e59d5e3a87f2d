"""What the readers of files share: decompression, libraries' errors, optional libraries, identity."""

import bz2
import gzip
import importlib
import io
import lzma
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any, BinaryIO

import xxhash

from bpiree_dist.data.limits import LARGEST_JSON, check_header
from bpiree_dist.errors import BpireeError, InputError


def _open_zstd(path: str, mode: str) -> BinaryIO:
    import pyarrow

    return io.BufferedReader(pyarrow.CompressedInputStream(open(path, mode), "zstd"))


_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\x00": lzma.open}
_DECOMPRESSORS |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}
_DECOMPRESSORS[b"\x28\xb5\x2f\xfd"] = _open_zstd


def _decompressor(path: str) -> Callable[..., Any] | None:
    with open(path, "rb") as file:
        start = file.read(8)
    return next((opener for magic, opener in _DECOMPRESSORS.items() if start.startswith(magic)), None)


def open_bytes(path: str) -> BinaryIO:
    """Open a file, decompressing it if its first bytes say so."""
    return (_decompressor(path) or open)(path, "rb")


def plain_size(path: str) -> int | None:
    """The length of a file, unless it is compressed."""
    return None if _decompressor(path) else os.path.getsize(path)


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Report a library's failure on a file as bad input. Libraries raise every kind of exception for it."""
    try:
        yield
    except BpireeError:
        raise
    except MemoryError as error:
        raise InputError(f"cannot read {name}: it asks for more memory than there is. {error}") from error
    except Exception as error:
        raise InputError(f"cannot read {name}: {str(error) or type(error).__name__:.500}") from error


def optional_library(module: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0].replace("_", "-")
        raise InputError(
            f"reading {purpose} needs {package}: run `pip install {package}`, or `pip install '.[formats]'` "
            "in a checkout of bpiree-dist for all the rarer formats"
        ) from error


def file_identity(paths: list[str], detail: str) -> str:
    """A digest of the places, sizes and times of some files, or of all that lie in some folders."""
    digest = xxhash.xxh3_128(detail.encode())
    for path in paths:
        inside = [os.path.join(folder, name) for folder, _, names in os.walk(path) for name in names]
        for file in sorted(inside) or [path]:
            status = os.stat(file)
            digest.update(ascii((os.path.abspath(file), status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()


def check_zarr_header(path: str) -> None:
    for name in ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata"):
        if os.path.isfile(file := os.path.join(path, name)):
            check_header(file, os.path.getsize(file), LARGEST_JSON)


def companion(path: str, names: list[str]) -> str | None:
    """The first of these files that lies beside `path`, in upper or lower case."""
    folder = os.path.dirname(path)
    present = {name.lower(): name for name in os.listdir(folder or ".")}
    for name in names:
        if os.path.exists(exact := os.path.join(folder, name)):
            return exact
        if name.lower() in present:
            return os.path.join(folder, present[name.lower()])
    return None
