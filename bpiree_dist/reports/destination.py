"""Write a new file so that it appears whole or not at all, and never replaces another."""

import glob
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from bpiree_dist.errors import InputError

PathLike = str | os.PathLike[str]
_TOKEN_DIGITS = 8


def check_destination(path: PathLike) -> Path:
    """The absolute path, if a new file can be made there."""
    if "://" in os.fspath(path):
        raise InputError(f"cannot write {path}: results are written to local files, not to URLs")
    target = Path(path).expanduser().absolute()
    if os.path.lexists(target):
        raise InputError(
            f"{path} already exists, and nothing is overwritten; remove it or choose another path"
        )
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise InputError(f"cannot write {path}: the folder {target.parent} is not writable")
    return target


@contextmanager
def new_file(path: PathLike) -> Iterator[BinaryIO]:
    """Lend a hidden draft, which takes the name `path` if the block ends without an error."""
    target = check_destination(path)
    _remove_abandoned_drafts(target)
    draft = target.with_name(f".{target.name}.{secrets.token_hex(_TOKEN_DIGITS // 2)}.partial")
    try:
        file = open(draft, "x+b")  # noqa: SIM115 (closed below, apart from this error)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    try:
        with file:
            with suppress(OSError):  # some cluster file systems have no locks
                _lock(file)
            yield file
            file.flush()
            os.fsync(file.fileno())
        _publish(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _lock(file: BinaryIO) -> None:
    if sys.platform != "win32":  # there, a file that is open cannot be removed anyway
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove_abandoned_drafts(target: Path) -> None:
    """A live writer holds a lock on its draft; the system frees it when that writer is killed."""
    for draft in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * _TOKEN_DIGITS}.partial"):
        try:
            with open(draft, "r+b") as file:
                _lock(file)
            draft.unlink()
        except BlockingIOError:
            raise InputError(f"another run is writing {target}; wait for it or choose another path") from None
        except OSError:
            continue


def _publish(draft: Path, target: Path) -> None:
    try:
        os.link(draft, target)  # unlike a rename, this fails where the name is taken
    except OSError:
        if not os.path.lexists(target):  # a file system without hard links
            os.rename(draft, target)
            return
        spare = target.with_name(f"{target.stem}-{draft.suffixes[-2][1:]}{target.suffix}")
        os.rename(draft, spare)
        raise InputError(
            f"{target} appeared during the run and was left alone; the output is in {spare}"
        ) from None
