"""Show how a run is going, on stderr: a live line on a terminal, and plain log lines elsewhere."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from bpiree_dist.model.memory import format_bytes

if TYPE_CHECKING:
    from bpiree_dist.model.result import Sweep

_DELAY = 1.0
_SLOW_BYTES = 100e6  # from this size on, the first sweep alone may outlast the delay


class _Log:
    """A line at once, then one whenever the run has grown by a tenth (every 2 to 60 s), and the last."""

    def __init__(self, began: float) -> None:
        self._began = began
        self._due = 0.0
        self._unwritten: list[str] = []

    def show(self, fields: list[str]) -> None:
        self._unwritten = fields
        if (elapsed := time.monotonic() - self._began) >= self._due:
            self._due = elapsed + min(max(elapsed / 10, 2.0), 60.0)
            self._write()

    def close(self) -> None:
        if self._unwritten:
            self._write()

    def _write(self) -> None:
        line = f"[{_clock(self._began)}] " + "  ".join(self._unwritten)
        self._unwritten = []
        with suppress(OSError, ValueError):  # a closed log must not end a run of hours
            print(line, file=sys.stderr, flush=True)


class _Live:
    """One line that redraws itself, with a clock that runs between sweeps too."""

    def __init__(self, began: float) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.spinner import Spinner

        self._began = began
        self._fields = ["starting"]
        self._spinner = Spinner("dots", style="green")
        self._running = True
        console = Console(stderr=True, force_jupyter=False)
        # What a callback prints belongs above the line, unless stdout goes somewhere else.
        self._live = Live(
            console=console, get_renderable=self._line, redirect_stdout=_is_terminal(sys.stdout)
        )
        self._live.start(refresh=True)

    def show(self, fields: list[str]) -> None:
        self._fields = fields

    def close(self) -> None:
        self._running = False
        with suppress(OSError):
            self._live.stop()

    def _line(self) -> Any:
        from rich.text import Text

        stage, *figures = self._fields
        line = Text.assemble(
            (_clock(self._began), "dim"), " ", (stage, "bold cyan"), "  ", "  ".join(figures)
        )
        line.highlight_regex(r"(?<==)\S+", "bold")
        self._spinner.update(text=line)
        return self._spinner if self._running else line


class Display:
    """Starts to show after `delay` seconds; never, if that is infinite."""

    def __init__(self, delay: float, matrix_bytes: int) -> None:
        self._began = time.monotonic()
        self._due = self._began + delay
        self._matrix_bytes = matrix_bytes
        self._view: _Log | _Live | None = None
        self._lock = threading.Lock()
        self._last: Sweep | None = None
        self._speed = 0.0

    def update(self, sweep: "Sweep") -> None:
        passes, seconds = (self._last.passes, self._last.seconds) if self._last else (0.0, 0.0)
        if (
            sweep.passes - passes > 0.5 or not self._speed
        ):  # scans set the speed, not gathers of a few columns
            self._speed = (sweep.passes - passes) * self._matrix_bytes / max(sweep.seconds - seconds, 1e-9)
        self._last = sweep
        if time.monotonic() >= self._due:
            self.show()

    def show(self) -> None:
        with self._lock:
            if self._view is None:
                self._view = (_Live if _can_redraw() else _Log)(self._began)
            if sweep := self._last:
                self._view.show(
                    [
                        sweep.stage,
                        f"passes={sweep.passes:.1f}",
                        f"nonzeros={sweep.nonzeros}",
                        f"objective={sweep.objective:.7g}",
                        f"lam={sweep.lam:.3g}",
                        f"read={format_bytes(self._speed)}/s",
                    ]
                )

    def close(self) -> None:
        if self._view:
            self._view.close()


@contextmanager
def open_progress(progress: bool | None, matrix_bytes: int) -> Iterator[Display]:
    """True shows at once. None shows only on a terminal or in a notebook, after a second."""
    delayed = progress is None and (_is_terminal(sys.stderr) or "ipykernel" in sys.modules)
    display = Display(0.0 if progress else _DELAY if delayed else float("inf"), matrix_bytes)
    timer = None
    try:
        if progress:
            display.show()
        elif delayed and matrix_bytes >= _SLOW_BYTES:
            timer = threading.Timer(_DELAY, display.show)
            timer.start()
        yield display
    finally:
        if timer:
            timer.cancel()
            timer.join()
        display.close()


def _is_terminal(stream: Any) -> bool:
    try:
        return bool(stream.isatty())
    except (AttributeError, ValueError):  # absent or closed
        return False


def _can_redraw() -> bool:
    return _is_terminal(sys.stderr) and os.environ.get("TERM") != "dumb"


def _clock(began: float) -> str:
    return str(timedelta(seconds=int(time.monotonic() - began)))
