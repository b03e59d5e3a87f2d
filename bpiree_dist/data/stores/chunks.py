"""Read the files of a store's blocks, whole or in ranges."""

import contextlib
import itertools
import mmap
import os
import threading
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bpiree_dist.data.stores.files import Files, LocalFiles, RemoteFiles
from bpiree_dist.data.stores.layout import checksum, codec
from bpiree_dist.model import system
from bpiree_dist.model.arrays import Array, Indices

_COLD_HINTS = 8  # how many hints are followed after the last sign that reads are reaching the disk


class Damage(Exception):
    """A chunk's bytes are not those that were written. The text completes "the chunk ..."."""


class Chunk(NamedTuple):
    key: str
    size: int
    checksum: int


def fetch(files: Files, chunk: Chunk, compression: str | None) -> Any:
    """A chunk's contents, checked and decompressed, in memory."""
    data = files.read(chunk.key)
    _check_size(chunk, len(data))
    _check_sum(chunk, data)
    return codec(compression).decode(data) if compression else data


def fetch_ranges(files: RemoteFiles, chunk: Chunk, ranges: Indices, out: Array) -> bool:
    """Read each (start, size), in bytes, end to end into `out`, unchecked. Tells whether that worked."""
    try:
        data = b"".join(files.read_ranges(chunk.key, ranges[:, 0].tolist(), ranges.sum(axis=1).tolist()))
    except OSError:
        return False
    if len(data) == out.nbytes:
        out[:] = np.frombuffer(data, out.dtype)
    return len(data) == out.nbytes


class LocalChunks:
    """One uncompressed chunk of each block. A file that has passed is checked again only if it changes."""

    def __init__(self, files: LocalFiles, chunks: Sequence[Chunk], most_ahead: int = 0) -> None:
        self._chunks = chunks
        self._paths = np.array([os.fsencode(files.path(chunk.key)) + b"\0" for chunk in chunks])
        self._addresses = self._paths.ctypes.data + self._paths.itemsize * np.arange(len(chunks))
        self._sizes = np.array([chunk.size for chunk in chunks])
        self._checked: dict[int, tuple[int, ...]] = {}
        self._readers = threading.Semaphore(most_ahead)
        self._faults: int | None = None
        self._cold_hints = 0

    @contextlib.contextmanager
    def mapped(self, index: int) -> Iterator[mmap.mmap]:
        """A chunk, checked and mapped."""
        mapping, state = self._map(index)
        try:
            if self._checked.get(index) != state:
                _check_sum(self._chunks[index], mapping)
                self._checked[index] = state
            yield mapping
        finally:
            # Closing would fail while a view lingers. This frees the pages now; the last view unmaps.
            system.release_pages(mapping)

    def read_ranges(self, ranges: Indices, out: Array) -> Array:
        """Read each (block, start, size), in bytes, end to end into `out`, unchecked. Flags failed blocks."""
        failed = np.zeros(len(self._chunks), bool)
        if system.HAS_PREAD:
            from bpiree_dist.core.ranges import read_ranges

            read_ranges(self._addresses, self._sizes, ranges, out.ctypes.data, failed)
            return failed
        places = iter(np.split(out.view(np.uint8), ranges[:, 2].cumsum()))
        for index, group in itertools.groupby(ranges.tolist(), key=lambda row: row[0]):
            wanted = [(start, next(places)) for _, start, _ in group]
            try:
                with open(bytes(self._paths[index]), "rb") as file:
                    _check_size(self._chunks[index], file.seek(0, os.SEEK_END))
                    for start, place in wanted:
                        file.seek(start)
                        failed[index] |= file.readinto(place.data) != len(place)
            except OSError, Damage:
                failed[index] = True
        return failed

    def read_ahead(self, index: int) -> None:
        """Have another thread bring a chunk in from the disk, unless reads are finding all in memory."""
        faults = system.disk_faults()
        self._cold_hints = (
            self._cold_hints - 1 if faults is not None and faults == self._faults else _COLD_HINTS
        )
        self._faults = faults
        if self._cold_hints > 0 and self._readers.acquire(blocking=False):
            threading.Thread(target=self._touch, args=(index,), name="bpiree-read-ahead").start()

    def _touch(self, index: int) -> None:
        # posix_fadvise would need no thread, but it fills the cache with small pages, which slow every scan.
        try:
            np.frombuffer(self._map(index)[0], np.uint8)[:: mmap.PAGESIZE].max()
        except OSError, Damage:
            pass  # the read itself will report it
        finally:
            self._readers.release()

    def _map(self, index: int) -> tuple[mmap.mmap, tuple[int, ...]]:
        descriptor = os.open(bytes(self._paths[index]), os.O_RDONLY)
        try:
            status = os.fstat(descriptor)
            _check_size(self._chunks[index], status.st_size)  # a read past the file's end kills the process
            mapping = mmap.mmap(descriptor, status.st_size, access=mmap.ACCESS_READ)
        finally:
            os.close(descriptor)
        system.favour_huge_pages(mapping)
        return mapping, (status.st_ino, status.st_mtime_ns, status.st_ctime_ns)


def _check_size(chunk: Chunk, size: int) -> None:
    if size != chunk.size:
        cause = "is truncated" if size < chunk.size else "is too long"
        raise Damage(f"{cause}: it has {size:,} bytes, not {chunk.size:,}")


def _check_sum(chunk: Chunk, data: Any) -> None:
    if checksum(data) != chunk.checksum:
        raise Damage("fails its checksum")
