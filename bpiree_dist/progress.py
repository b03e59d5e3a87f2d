"""Show how a run is going."""

from collections.abc import Iterator
from contextlib import contextmanager

from bpiree_dist.results.result import Sweep


class Display:
    def update(self, sweep: Sweep) -> None:
        pass


@contextmanager
def open_progress(progress: bool | None, matrix_bytes: int) -> Iterator[Display]:
    yield Display()
