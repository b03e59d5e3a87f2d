"""The `bpiree` command. Its modules import NumPy and the solver only once a command runs."""

import io
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any

from bpiree_dist.cli.app import build_app
from bpiree_dist.cli.terminal import BAD_INPUT, FAILED, notices_on_stderr, say
from bpiree_dist.errors import BpireeError, InputError
from bpiree_dist.model.file_errors import naming


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command. Always ends in SystemExit."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe on Windows, for one, has no λ
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _unwinding_on_sigterm(), notices_on_stderr(), warnings.catch_warnings(), _named_stdout():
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


class _NamedStream:
    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with naming("stdout"):
            return self._stream.write(text)


@contextmanager
def _named_stdout() -> Iterator[None]:
    """A full disk behind `> file` must be reported, and as such. Python would find it only on exit."""
    stream = sys.stdout
    try:
        with redirect_stdout(stream and _NamedStream(stream)):
            yield
    finally:
        try:
            if stream:
                with naming("stdout"):
                    stream.flush()
        except OSError:
            sys.stdout = None  # or Python would try again on exit
            raise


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
