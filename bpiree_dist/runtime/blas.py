"""Keep BLAS to one thread while our own threads do the parallel work."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401 (it has a BLAS of its own, which must be loaded to be listed)
from threadpoolctl import ThreadpoolController

_LIBRARIES = ThreadpoolController().select(user_api="blas").lib_controllers
_lock = threading.Lock()
_holders = 0
_previous: list[tuple[Any, int]] = []


def _set_threads(library: Any, count: int) -> None:
    """Since 3.8 threadpoolctl ignores all threads but the one that set a limit, until that lets go."""
    library.set_num_threads(count)
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit is process-wide, so the first holder sets it and the last one lifts it."""
    global _holders
    with _lock:
        if _holders == 0:
            _previous[:] = [(library, library.num_threads) for library in _LIBRARIES]
            for library, _ in _previous:
                _set_threads(library, 1)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                for library, threads in _previous:
                    _set_threads(library, threads)
