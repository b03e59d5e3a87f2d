"""Write a new file so that it appears whole or not at all, and never replaces another."""

import glob
import io
import os
import secrets
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from bpiree_dist.errors import InputError
from bpiree_dist.model.file_errors import naming
from bpiree_dist.model.system import lock

PathLike = str | os.PathLike[str]
_TOKEN_DIGITS = 8
_LONGEST_STEM = 200  # bytes; a draft's name must stay within the 255 that file systems allow


@dataclass(frozen=True)
class Watched:
    """A path for `new_file`, which shows the finished draft to `when_whole` before naming it."""

    path: PathLike
    when_whole: Callable[[Path], None]

    def __fspath__(self) -> str:
        return os.fspath(self.path)

    __str__ = __fspath__


def check_destination(path: PathLike) -> Path:
    """The absolute path, if a new file can be made there."""
    if "://" in os.fspath(path):
        raise InputError(f"cannot write {path}: results are written to local files, not to URLs")
    target = Path(path).expanduser().absolute()
    if os.path.lexists(target):
        raise InputError(
            f"{path} already exists, and nothing is overwritten; remove it or choose another path"
        )
    if "\0" in target.name or len(os.fsencode(target.name)) > 255:
        raise InputError(f"cannot write {path}: no file can have that name; choose a shorter, plainer one")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise InputError(f"cannot write {path}: the folder {target.parent} is not writable")
    return target


@contextmanager
def new_file(path: PathLike) -> Iterator[BinaryIO]:
    """Lend a hidden draft, which takes the name `path` if the block ends without an error."""
    target = check_destination(path)
    remove_abandoned_drafts(target)
    draft = target.with_name(f"{_draft_stem(target)}.{secrets.token_hex(_TOKEN_DIGITS // 2)}.partial")
    try:
        raw = _Draft(draft, path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    try:
        lock(raw.descriptor)
        file = io.BufferedRandom(raw)
        yield file
        file.flush()
        with naming(path):
            os.fsync(raw.descriptor)
        if isinstance(path, Watched):
            path.when_whole(draft)
        if sys.platform == "win32":  # elsewhere the lock is held until the draft has its name
            raw.close()
        _publish(draft, target)
    finally:
        raw.close()
        draft.unlink(missing_ok=True)


class _Draft(io.FileIO):
    """A failed write names the destination, whichever library makes it."""

    def __init__(self, draft: Path, destination: PathLike) -> None:
        super().__init__(draft, "x+")
        self.descriptor, self._destination = super().fileno(), destination

    def write(self, data: Any) -> int:
        with naming(self._destination):
            return super().write(data)

    def fileno(self) -> int:
        raise io.UnsupportedOperation("NumPy would write to the descriptor itself")


def _draft_stem(target: Path) -> str:
    name = os.fsencode(target.name)
    return f".{target.name}" if len(name) <= _LONGEST_STEM else f".{zlib.crc32(name):x}"


def remove_abandoned_drafts(target: Path) -> None:
    """A live writer holds a lock on its draft; the system frees it when that writer is killed."""
    pattern = f"{glob.escape(_draft_stem(target))}.{'[0-9a-f]' * _TOKEN_DIGITS}.partial"
    for draft in target.parent.glob(pattern):
        try:
            with open(draft, "r+b") as file:
                is_abandoned = lock(file.fileno())  # without locks, there is no telling
            if is_abandoned:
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
