"""Read the files of a store's blocks, whole or in ranges, and check them."""

import mmap
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from bpiree_dist.arrays import Array
from bpiree_dist.matrix.files import Files, LocalFiles, RemoteFiles
from bpiree_dist.matrix.layout import checksum, codec

_READ_AHEAD_STEP = 2 << 20  # Linux cuts a longer request short


class Damage(Exception):
    """A chunk's bytes are not those that were written. The text completes "the chunk ..."."""


class Chunk(NamedTuple):
    key: str
    size: int
    checksum: int


class ChunkReader:
    """Remembers which local files it has checked, so that it checks each again only if it changes."""

    def __init__(self, files: Files) -> None:
        self._files = files
        self._checked: dict[str, tuple[int, ...]] = {}

    def fetch(self, chunk: Chunk, compression: str | None) -> Any:
        """A chunk's contents, checked and decompressed, in memory."""
        data = self._files.read(chunk.key)
        _check_size(chunk, len(data))
        _check_sum(chunk, data)
        return codec(compression).decode(data) if compression else data

    @contextmanager
    def mapped(self, chunk: Chunk) -> Iterator[mmap.mmap]:
        """A local chunk, checked and mapped."""
        descriptor, state = self._open(chunk)
        try:
            flags = mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0)
            mapping = mmap.mmap(descriptor, chunk.size, flags, mmap.PROT_READ)
        finally:
            os.close(descriptor)
        try:
            if self._checked.get(chunk.key) != state:
                _check_sum(chunk, mapping)
                self._checked[chunk.key] = state
            yield mapping
        finally:
            # Closing would fail while a view lingers. This frees the pages now; the last view unmaps.
            mapping.madvise(mmap.MADV_DONTNEED)

    def read_ranges(self, chunk: Chunk, starts: list[int], sizes: list[int], out: Array) -> bool:
        """Read byte ranges of an uncompressed chunk, end to end, into `out`. True if they need no check."""
        target = out.view(np.uint8).data
        if isinstance(self._files, RemoteFiles):
            stops = [start + size for start, size in zip(starts, sizes, strict=True)]
            data = b"".join(self._files.read_ranges(chunk.key, starts, stops))
            if len(data) != len(target):
                raise Damage("is shorter than it should be")
            target[:] = data
            return False
        descriptor, state = self._open(chunk)
        try:
            filled = 0
            for start, size in zip(starts, sizes, strict=True):
                place = target[filled : filled + size]
                if os.preadv(descriptor, (place,), start) != size:
                    read_exactly(descriptor, place, start)
                filled += size
        finally:
            os.close(descriptor)
        return self._checked.get(chunk.key) == state

    def advise(self, chunk: Chunk) -> None:
        """Ask the system to start reading a local chunk from the disk."""
        if not hasattr(os, "posix_fadvise"):
            return
        descriptor, _ = self._open(chunk)
        try:
            for start in range(0, chunk.size, _READ_AHEAD_STEP):
                os.posix_fadvise(descriptor, start, _READ_AHEAD_STEP, os.POSIX_FADV_WILLNEED)
        finally:
            os.close(descriptor)

    def _open(self, chunk: Chunk) -> tuple[int, tuple[int, ...]]:
        assert isinstance(self._files, LocalFiles)
        descriptor = os.open(self._files.path(chunk.key), os.O_RDONLY)
        try:
            status = os.fstat(descriptor)
            _check_size(chunk, status.st_size)  # touching a mapping past its file's end kills the process
        except BaseException:
            os.close(descriptor)
            raise
        return descriptor, (status.st_ino, status.st_mtime_ns, status.st_ctime_ns)


def read_exactly(descriptor: int, target: memoryview, offset: int) -> None:
    while len(target):
        if not (count := os.preadv(descriptor, (target,), offset)):
            raise OSError("the file ends too soon")
        target, offset = target[count:], offset + count


def _check_size(chunk: Chunk, size: int) -> None:
    if size != chunk.size:
        cause = "is truncated" if size < chunk.size else "is too long"
        raise Damage(f"{cause}: it has {size:,} bytes, not {chunk.size:,}")


def _check_sum(chunk: Chunk, data: Any) -> None:
    if checksum(data) != chunk.checksum:
        raise Damage("fails its checksum")
