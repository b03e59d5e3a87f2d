from collections.abc import Callable, Iterable
from typing import Any

class Runner:
    def __init__(
        self,
        parallel: Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]] | None = None,
        stop_if_closed: Callable[[], None] | None = None,
    ) -> None: ...
