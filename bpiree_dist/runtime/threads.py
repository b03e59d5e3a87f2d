"""Lend a process's idle threads to the jobs that are running in it."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any


class Threads:
    """Counts the threads at work, jobs and helpers alike, and keeps them to `count`."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._busy = 0
        self._lock = threading.Lock()
        self._helpers: ThreadPoolExecutor | None = None  # made on first use

    @contextmanager
    def occupied(self, count: int = 1) -> Iterator[None]:
        self._add(count)
        try:
            yield
        finally:
            self._add(-count)

    def spread(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """The caller works too, and waits only for helpers that have begun, so nothing can deadlock."""
        waiting = deque(enumerate(items))
        if len(waiting) < 2:
            return [function(item) for _, item in waiting]
        results: list[Any] = [None] * len(waiting)
        helpers: list[Future[None]] = []

        def do_next() -> None:
            try:
                index, item = waiting.popleft()
            except IndexError:
                return
            try:
                results[index] = function(item)
            except BaseException:
                waiting.clear()
                raise

        def assist() -> None:
            try:
                while waiting and self._busy <= self.count:  # a job that starts gets its thread back
                    do_next()
            finally:
                self._add(-1)

        try:
            while waiting:
                for _ in range(self._claim(min(len(waiting), self.count) - 1)):
                    helpers.append(self._submit(assist))
                do_next()
        finally:
            waiting.clear()
            begun = [helper for helper in helpers if not helper.cancel()]
            self._add(len(begun) - len(helpers))
            errors = [helper.exception() for helper in begun]
        for error in filter(None, errors):
            raise error
        return results

    def _submit(self, work: Callable[[], None]) -> Future[None]:
        with self._lock:
            self._helpers = self._helpers or ThreadPoolExecutor(self.count - 1, "bpiree-helper")
        return self._helpers.submit(work)

    def _claim(self, wanted: int) -> int:
        with self._lock:
            granted = max(0, min(wanted, self.count - self._busy))
            self._busy += granted
        return granted

    def _add(self, change: int) -> None:
        with self._lock:
            self._busy += change
