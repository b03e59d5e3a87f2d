"""Leave through the `with` blocks, rather than die on the spot, when asked to end."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from bpiree_dist.model.system import ENDING_SIGNALS


@contextmanager
def orderly_exit(first: Callable[[], None] = lambda: None) -> Iterator[None]:
    """On Ctrl-C, SIGTERM or SIGHUP call `first`, then the program's own handler, or else raise SystemExit."""

    def handle(number: int, frame: FrameType | None) -> None:
        first()
        if not callable(handler := previous[number]):
            raise SystemExit(128 + number)
        handler(number, frame)

    previous: dict[int, Any] = {}
    with _handled_by(handle, previous):
        yield


@contextmanager
def signals_postponed() -> Iterator[None]:
    """Finish this block before heeding any request to end."""
    arrived: list[int] = []
    try:
        with _handled_by(lambda number, _: arrived.append(number), {}):
            yield
    finally:
        for number in dict.fromkeys(arrived):
            signal.raise_signal(number)


@contextmanager
def _handled_by(handler: Callable[[int, FrameType | None], None], previous: dict[int, Any]) -> Iterator[None]:
    """Only the main thread may set handlers. A signal that is ignored, as under nohup, stays so."""
    try:
        if threading.current_thread() is threading.main_thread():
            for number in ENDING_SIGNALS:
                if (before := signal.getsignal(number)) not in (signal.SIG_IGN, None):
                    previous[number] = before
                    signal.signal(number, handler)
        yield
    finally:
        for number, before in previous.items():
            signal.signal(number, before)
