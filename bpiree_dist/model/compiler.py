"""How kernels are compiled: on first use, with the GIL released, and cached on disk.

Numba's own cache notices edits only to a kernel's file, trusts the bytes that it loads, and can mix up two
signatures that are saved at once. So each signature gets files of its own, named after all that the kernel
uses and sealed with a checksum. Whatever goes wrong with them costs a compilation, and no more.
"""

import re
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import update_wrapper
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable, typeof_impl

from bpiree_dist.model.kernel_cache import CacheEntry, digest, machine

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},  # sums may be reordered; NaN and infinity keep their meaning
    "no_rewrites": True,
}
_KERNEL_OPTIONS: dict[str, Any] = _OPTIONS | {"nogil": True, "no_cfunc_wrapper": True}
_compiling = threading.RLock()


def kernel(function: Function) -> Function:
    """Compile a function that Python calls."""
    dispatcher: Any = numba.njit(**_KERNEL_OPTIONS)(function)
    owners = {}  # compiled code lasts as long as the dispatcher that made it

    def compile_for(types: tuple[Any, ...]) -> Any:
        def build(named: FunctionType, cache: bool) -> Any:
            owner = numba.njit(cache=cache, **_KERNEL_OPTIONS)(named)
            try:
                owner.compile(types)
            except OSError:
                if not owner.signatures:  # otherwise only the saving failed
                    raise
            return owner

        with _compiling:
            if types not in owners:
                owners[types] = _through_cache(function, types, build)
                dispatcher.add_overload(*owners[types].overloads.values())
            return dispatcher.overloads[types].entry_point

    dispatcher.compile = compile_for  # only a call with new types comes here
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """Let kernels and callbacks call a function. Called from Python, it stays plain Python."""
    return cast(Function, register_jitable(no_cfunc_wrapper=True, **_OPTIONS)(function))


def callback(signature: Any) -> Callable[[Callable[..., Any]], "Callback"]:
    """Make a function that kernels take as an argument. `signature` is such as `float64(float64)`."""
    return lambda function: Callback(function, signature)


class Callback(numba.types.WrapperAddressProtocol):
    """One compiled kernel serves all callbacks of a signature. Called from Python, it stays plain Python."""

    def __init__(self, function: Callable[..., Any], signature: Any) -> None:
        update_wrapper(self, function)
        self._function, self._signature = function, signature
        self.numba_type = numba.types.FunctionType(signature)
        self._compiled: Any = None

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def __reduce__(self) -> str:
        return self._function.__qualname__

    def signature(self) -> Any:
        return self._signature

    def __wrapper_address__(self) -> int:
        if self._compiled is None:
            with _compiling:
                types = (self._signature.return_type, *self._signature.args)
                self._compiled = self._compiled or _through_cache(self._function, types, self._build)
        return self._compiled.address

    def _build(self, named: FunctionType, cache: bool) -> Any:
        return numba.cfunc(self._signature, cache=cache, **_OPTIONS)(named)


typeof_impl.register(Callback)(lambda value, _: value.numba_type)


def _through_cache(function: Any, types: tuple[Any, ...], build: Callable[[FunctionType, bool], Any]) -> Any:
    name = re.sub(r"\W", "_", f"{function.__module__.rpartition('.')[2]}_{function.__qualname__}")
    sources = digest(function, function.__code__.co_firstlineno, _KERNEL_OPTIONS)
    entry = CacheEntry(name, sources, digest(types, machine()))
    named = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    named.__qualname__ = entry.stem  # Numba names its files after this
    try:
        folder = cast(str, numba.njit(cache=True)(named).stats.cache_path)
        entry.discard_unless_sealed(folder)
        compiled = build(named, True)
    except numba.NumbaError:
        raise
    except Exception:  # no folder can be written, or what lies there can be neither used nor removed
        return build(named, False)
    with suppress(OSError):
        entry.seal(folder)
    return compiled
