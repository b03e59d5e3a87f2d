"""Show how far a conversion or a check has come: a bar on a terminal, and plain lines elsewhere."""

import sys
import time
from typing import Any

_SECONDS_BETWEEN_LINES = 5.0


class Meter:
    """A context manager. With `progress=None` it shows only on a terminal."""

    def __init__(self, progress: bool | None) -> None:
        self._is_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._is_shown = self._is_terminal if progress is None else bool(progress)
        self._bar: Any = None
        self._stages: dict[str, Any] = {}
        self._began = self._printed = time.monotonic()

    def __enter__(self) -> Meter:
        if self._is_shown and self._is_terminal:
            from rich.console import Console
            from rich.progress import Progress, TimeElapsedColumn

            columns = *Progress.get_default_columns(), TimeElapsedColumn()
            self._bar = Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
            self._bar.start()
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def say(self, text: str) -> None:
        if self._bar is not None:
            self._bar.console.print(text, markup=False, highlight=False, emoji=False)
        elif self._is_shown:
            print(text, file=sys.stderr, flush=True)

    def update(self, stage: str, share: float) -> None:
        """A share of 0 means that it is not known."""
        if self._bar is not None:
            if stage not in self._stages:
                self._stages[stage] = self._bar.add_task(stage, total=None)
            self._bar.update(self._stages[stage], completed=share, total=1.0 if share else None)
            return
        now = time.monotonic()
        if self._stages.get(stage) != 1 and (share == 1 or now - self._printed >= _SECONDS_BETWEEN_LINES):
            self._stages[stage], self._printed = share, now
            self.say(f"{stage}: {f'{share:.0%}' if share else 'under way'} after {now - self._began:.1f} s")
