"""The calls that only some operating systems have, each with what is done where it is missing."""

import contextlib
import errno
import hashlib
import mmap
import os
import signal
import tempfile
from collections.abc import Iterator
from importlib import import_module
from typing import IO, Any

import psutil

from bpiree_dist.errors import InputError


def _optional(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        return None


_fcntl, _msvcrt, _resource = map(_optional, ("fcntl", "msvcrt", "resource"))

ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
HAS_PREAD = hasattr(os, "pread") and hasattr(os, "preadv")
CAN_RELEASE_PAGES = hasattr(mmap, "MADV_DONTNEED")


def lock(descriptor: int) -> bool:
    """Lock an open file until it is closed or the process ends. Raises BlockingIOError if another has it.

    Returns False where there are no locks, as on many cluster file systems.
    """
    try:
        if _fcntl:
            _fcntl.flock(descriptor, _fcntl.LOCK_EX | _fcntl.LOCK_NB)
        elif _msvcrt:
            _msvcrt.locking(descriptor, _msvcrt.LK_NBLCK, 1)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise BlockingIOError(errno.EAGAIN, "locked by another process") from None
        return False
    return bool(_fcntl or _msvcrt)


@contextlib.contextmanager
def locked_folder(folder: str) -> Iterator[None]:
    """As `lock`. Windows cannot open a folder, so there a temporary file named after it stands in."""
    if _fcntl:
        descriptor = os.open(folder, os.O_RDONLY)
    else:
        name = hashlib.sha256(os.fsencode(os.path.normcase(os.path.realpath(folder)))).hexdigest()[:32]
        descriptor = os.open(os.path.join(tempfile.gettempdir(), f"bpiree-{name}.lock"), os.O_CREAT)
    try:
        lock(descriptor)
        yield
    finally:
        os.close(descriptor)


def release_pages(mapping: mmap.mmap, *start_and_length: int) -> None:
    """Stop counting a mapped file's pages as this process's memory. Otherwise they go when it is unmapped."""
    if CAN_RELEASE_PAGES:
        mapping.madvise(mmap.MADV_DONTNEED, *start_and_length)


def favour_huge_pages(mapping: mmap.mmap) -> None:
    """Linux then caches the file in large pages, which map far sooner."""
    with contextlib.suppress(AttributeError, OSError):
        mapping.madvise(mmap.MADV_HUGEPAGE)


def reserve(file: IO[bytes], size: int) -> None:
    """Fill an empty file with zeros that have their room on the disk."""
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(file.fileno(), 0, size)
        return
    for start in range(0, size, 1 << 20):
        file.write(bytes(min(1 << 20, size - start)))
    file.flush()


def disk_folder() -> str:
    """The folder for temporary files, unless it lies in RAM, which would defeat the budget."""
    usual = tempfile.gettempdir()
    if "TMPDIR" in os.environ:
        return usual
    for folder in (usual, "/var/tmp", os.getcwd()):
        if os.access(folder, os.W_OK) and not _is_in_ram(folder):
            return folder
    raise InputError(f"temporary files are needed, but {usual} lies in RAM: set TMPDIR to a folder on disk")


def _is_in_ram(folder: str) -> bool:
    path = os.path.join(os.path.realpath(folder), "")
    kinds = {os.path.join(disk.mountpoint, ""): disk.fstype for disk in psutil.disk_partitions(all=True)}
    mount = max((mount for mount in kinds if path.startswith(mount)), key=len, default="")
    return kinds.get(mount) in ("tmpfs", "ramfs")


def disk_faults() -> int | None:
    """How often this process has waited for a mapped page to come from disk, where that is counted."""
    return _resource.getrusage(_resource.RUSAGE_SELF).ru_majflt if _resource else None


def rlimit_rooms() -> list[int]:
    """The bytes left under each of this process's limits on memory. Only Linux enforces them."""
    if not (_resource and psutil.LINUX):
        return []
    held = psutil.Process().memory_info()
    uses = {_resource.RLIMIT_AS: held.vms, _resource.RLIMIT_DATA: held.data, _resource.RLIMIT_RSS: held.rss}
    return [limit - use for kind, use in uses.items() if (limit := _resource.getrlimit(kind)[0]) > 0]


def allowed_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
