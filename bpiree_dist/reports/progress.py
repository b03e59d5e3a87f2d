"""Show how a run is going, on stderr: a live line on a terminal, and plain log lines elsewhere."""

import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from bpiree_dist.model.memory import format_bytes

if TYPE_CHECKING:
    from bpiree_dist.model.result import Sweep, TasksDone

_DELAY = 1.0
_BEAT = 0.9  # seconds


class _Log:
    """A line at each beat, and the last. After a minute they thin out, to one a minute."""

    def __init__(self, began: float, fields: Callable[[], list[str]]) -> None:
        self._began, self._fields, self._due = began, fields, 0.0
        self._written: list[str] = []

    def beat(self) -> None:
        if (elapsed := time.monotonic() - self._began) >= self._due:
            self._due = elapsed + min(elapsed / 60, 60.0)
            self._write()

    def close(self) -> None:
        if self._fields() != self._written:
            self._write()

    def _write(self) -> None:
        self._written = self._fields()
        with suppress(OSError, ValueError):  # a closed log must not end a run of hours
            print(f"[{_clock(self._began)}] " + "  ".join(self._written), file=sys.stderr, flush=True)


class _Live:
    """One line that redraws itself, with a clock that runs between sweeps too."""

    def __init__(self, began: float, fields: Callable[[], list[str]]) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.spinner import Spinner

        self._began, self._fields = began, fields
        self._spinner = Spinner("dots", style="green")
        self._running = True
        console = Console(stderr=True, force_jupyter=False)
        # What a callback prints belongs above the line, unless stdout goes somewhere else.
        self._live = Live(
            console=console, get_renderable=self._line, redirect_stdout=_is_terminal(sys.stdout)
        )
        self._live.start(refresh=True)

    def close(self) -> None:
        self._running = False
        with suppress(OSError):
            self._live.stop()

    def _line(self) -> Any:
        from rich.text import Text

        stage, *figures = self._fields()
        line = Text.assemble(
            (_clock(self._began), "dim"), " ", (stage, "bold cyan"), "  ", "  ".join(figures)
        )
        line.highlight_regex(r"(?<==)\S+", "bold")
        self._spinner.update(text=line)
        return self._spinner if self._running else line


class _Pace:
    """Tasks done, and the time left if the rest go as those did that this process has finished."""

    def __init__(self) -> None:
        self._since = (0, 0.0)  # tasks done and seconds, where the count began
        self._done: int | None = None
        self._end: float | None = None
        self.fields: list[str] = []

    def update(self, tasks: "TasksDone", seconds: float) -> None:
        if self._done is None or tasks.done < self._done:  # an extended grid takes all the tasks again
            self._since = (tasks.done, seconds)
            self._end = None
        elif tasks.done > self._done:
            first, began = self._since
            self._end = began + (seconds - began) * (tasks.total - first) / (tasks.done - first)
        self._done = tasks.done
        fields = [f"done={tasks.done}/{tasks.total}"]
        if self._end is not None and self._end > seconds and tasks.done < tasks.total:
            fields.append(f"left={timedelta(seconds=math.ceil(self._end - seconds))}")
        self.fields = fields


class Display:
    """Shows the last sweep, and how long the next has taken, from a thread of its own."""

    def __init__(self, matrix_bytes: int) -> None:
        self._began = self._swept = time.monotonic()
        self._matrix_bytes = matrix_bytes
        self._view: _Log | _Live | None = None
        self._last: Sweep | None = None
        self._speed = 0.0
        self._pace = _Pace()
        self._ended = threading.Event()
        self._thread: threading.Thread | None = None

    def start(self, delay: float) -> None:
        if not delay:
            self._beat()
        self._thread = threading.Thread(
            target=self._run, args=[delay or _BEAT], name="bpiree-progress", daemon=True
        )
        self._thread.start()

    def update(self, sweep: "Sweep", tasks: "TasksDone | None" = None) -> None:
        if tasks is not None:
            self._pace.update(tasks, sweep.seconds)
        passes, seconds = (self._last.passes, self._last.seconds) if self._last else (0.0, 0.0)
        # Scans set the speed, not gathers of a few columns.
        if sweep.passes - passes > 0.5 or not self._speed:
            self._speed = (sweep.passes - passes) * self._matrix_bytes / max(sweep.seconds - seconds, 1e-9)
        self._last, self._swept = sweep, time.monotonic()

    def close(self) -> None:
        self._ended.set()
        if self._thread:
            self._thread.join()
        if self._view:
            self._view.close()

    def _run(self, wait: float) -> None:
        while not self._ended.wait(wait):
            self._beat()
            wait = _BEAT

    def _beat(self) -> None:
        self._view = self._view or (_Live if _can_redraw() else _Log)(self._began, self._fields)
        if isinstance(self._view, _Log):
            self._view.beat()

    def _fields(self) -> list[str]:
        waited = time.monotonic() - self._swept
        busy = [f"this sweep={waited:.0f}s"] if waited >= 1 and not self._ended.is_set() else []
        if (sweep := self._last) is None:
            return ["starting", *busy]
        return [
            sweep.stage,
            *self._pace.fields,
            f"passes={sweep.passes:.1f}",
            f"nonzeros={sweep.nonzeros}",
            f"objective={sweep.objective:.7g}",
            f"lam={sweep.lam:.3g}",
            f"read={format_bytes(self._speed)}/s",
            *busy,
        ]


@contextmanager
def open_progress(progress: bool | None, matrix_bytes: int) -> Iterator[Display]:
    """True shows at once. None shows only on a terminal or in a notebook, after a second."""
    display = Display(matrix_bytes)
    try:
        if progress:
            display.start(0.0)
        elif progress is None and (_is_terminal(sys.stderr) or "ipykernel" in sys.modules):
            display.start(_DELAY)
        yield display
    finally:
        display.close()


def _is_terminal(stream: Any) -> bool:
    try:
        return bool(stream.isatty())
    except AttributeError, ValueError:  # absent or closed
        return False


def _can_redraw() -> bool:
    return _is_terminal(sys.stderr) and os.environ.get("TERM") != "dumb"


def _clock(began: float) -> str:
    return str(timedelta(seconds=int(time.monotonic() - began)))
