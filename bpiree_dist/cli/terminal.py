"""What goes to stderr, and the exit codes."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

FAILED, BAD_INPUT, NOT_CONVERGED = 1, 2, 3


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


class _Notices(logging.Handler):
    """Looks up sys.stderr for each line, since the live display replaces it to keep lines above itself."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            say(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())
        except OSError:
            self.handleError(record)


@contextmanager
def notices_on_stderr() -> Iterator[None]:
    """Show what the package logs: what it detected in files, and how its workers fare."""
    logger, handler = logging.getLogger("bpiree_dist"), _Notices()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
