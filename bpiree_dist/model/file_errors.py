"""Make the system's errors name their file."""

import contextlib
import os
from collections.abc import Iterator


@contextlib.contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """The system's errors name a file only when it is being opened."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise type(error)(f"{os.fspath(path)}: {error}") from error
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
