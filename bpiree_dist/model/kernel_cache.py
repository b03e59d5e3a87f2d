"""The names and the upkeep of compiled kernels on disk."""

import re
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from enum import EnumType
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
import xxhash

_LIBRARIES = {"numpy", "numba", "scipy", *sys.stdlib_module_names}
_CACHE_FILE = re.compile(r"\.(nbi|nbc|seal)(\.tmp\.\w+)?$")
_UNUSED_SECONDS = 30 * 24 * 3600


def digest(*values: Any) -> str:
    """Covers each function's code, and every function, constant and class that it names, however deep.

    It reads what is loaded, not the files, which may have changed since. It cannot see an `@overload`.
    """
    return xxhash.xxh3_64_hexdigest(ascii(_describe(values, (), set())).encode())


@cache
def machine() -> tuple[Any, ...]:
    """What else shapes the compiled code. The nodes of a cluster may share a cache, and not a processor."""
    processor = [llvm.get_process_triple(), llvm.get_host_cpu_name()]
    with suppress(RuntimeError):  # not every system tells
        processor.append(llvm.get_host_cpu_features().flatten())
    settings = [getattr(numba.config, name) for name in ("CPU_NAME", "CPU_FEATURES", "BOUNDSCHECK")]
    return sys.implementation.cache_tag, numba.__version__, np.__version__, *processor, *settings


def _describe(value: Any, names: tuple[str, ...], seen: set[Any]) -> Any:
    """The same plain values in every process. `names` are those that the code in hand looks up."""

    def each(*items: Any, names: tuple[str, ...] = names) -> list[Any]:
        return [_describe(item, names, seen) for item in items]

    if isinstance(value, ModuleType):
        if value.__name__.partition(".")[0] in _LIBRARIES or (value, names) in seen:
            return value.__name__
        seen.add((value, names))
        return each(*map(vars(value).get, names))
    if callable(value) and isinstance(name := getattr(value, "__name__", None), str):
        value = getattr(value, "__wrapped__", value)
        home = getattr(value, "__module__", None) or "numpy"
        if home.partition(".")[0] in _LIBRARIES or value in seen:
            return home, name
        seen.add(value)
    if isinstance(value, FunctionType):
        names = tuple(_names(value.__code__))
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        used = map(value.__globals__.get, names)
        return value.__qualname__, each(value.__code__, value.__defaults__, *captured, *used, names=names)
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, value.co_varnames, each(*value.co_consts)
    if isinstance(value, EnumType):
        return repr(value.__members__)
    if isinstance(value, type):
        return value.__name__, each(*(getattr(value, part, None) for part in ("_fields", "_field_defaults")))
    if isinstance(value, numba.types.Type):
        return str(value), each(*(getattr(value, part, None) for part in ("fields", "types", "sig")))
    if isinstance(value, np.ndarray):
        return str(value.dtype), value.shape, value.tobytes()
    if isinstance(value, tuple):
        return getattr(value, "_fields", ()), each(*value)
    if isinstance(value, dict):
        return each(*value.items())
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    return value if value is None else re.sub(r" at 0x\w+>", ">", repr(value))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


class CacheEntry:
    """The files that hold one kernel for one signature. Processes that race write equivalent ones."""

    def __init__(self, name: str, sources: str, signature: str) -> None:
        self.stem = f"{name}_{sources}_{signature}"
        self._outdated = re.compile(rf"(^|\.){name}_(?!{sources})[0-9a-f]{{16}}_[0-9a-f]{{16}}\b")

    def discard_unless_sealed(self, folder: str) -> None:
        """Damaged machine code would load without complaint, and crash or miscalculate."""
        if not self._is_sealed(folder):
            for file in self._files(folder):
                file.unlink(missing_ok=True)

    def seal(self, folder: str) -> None:
        """Mark the files as used. If they are new, record their checksum and clear out old ones."""
        if self._is_sealed(folder):
            for file in (*self._files(folder), self._seal(folder)):
                file.touch()
            return
        for file in Path(folder).iterdir():
            with suppress(OSError):
                is_unused = time.time() - file.stat().st_mtime > _UNUSED_SECONDS
                if _CACHE_FILE.search(file.name) and (is_unused or self._outdated.search(file.name)):
                    file.unlink()
        self._seal(folder).write_bytes(self._checksum(folder))

    def _seal(self, folder: str) -> Path:
        return Path(folder, f"{self.stem}.seal")

    def _is_sealed(self, folder: str) -> bool:
        try:
            return self._seal(folder).read_bytes() == self._checksum(folder)
        except OSError:
            return False

    def _files(self, folder: str) -> list[Path]:
        files = (file for file in Path(folder).iterdir() if self.stem in file.name)
        return sorted(file for file in files if file.suffix in (".nbi", ".nbc"))

    def _checksum(self, folder: str) -> bytes:
        return xxhash.xxh3_128_digest(b"".join(file.read_bytes() for file in self._files(folder)))
