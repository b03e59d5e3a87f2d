"""The `bpiree` command. Its modules import NumPy and the solver only once a command runs."""

import io
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from bpiree_dist.cli.app import build_app
from bpiree_dist.cli.terminal import BAD_INPUT, FAILED, notices_on_stderr, say
from bpiree_dist.errors import BpireeError, InputError


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command. Always ends in SystemExit."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe on Windows, for one, has no λ
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _unwinding_on_sigterm(), notices_on_stderr(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            build_app(arguments)(arguments, prog_name="bpiree")
    except (BpireeError, OSError) as error:
        say(f"error: {error}")
        sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)
    except MemoryError as error:
        say(f"error: out of memory; lower --memory. {error}")
        sys.exit(FAILED)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)


@contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    """By default SIGTERM ends the process on the spot, which would leave drafts and cluster jobs behind."""

    def unwind(number: int, _: Any) -> None:
        sys.exit(128 + number)

    before = signal.signal(signal.SIGTERM, unwind)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
