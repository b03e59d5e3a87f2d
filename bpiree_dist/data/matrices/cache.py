"""Keep blocks that are slow to read, and fetch the next one early."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from bpiree_dist.data.matrices.blocks import Block
from bpiree_dist.model.arrays import Indices

_MOST_AHEAD = 2


class BlockCache:
    """Keeps the first blocks that fit, for good.

    Scans go round the blocks in a cycle, where evicting the oldest would drop each just before its turn.
    """

    def __init__(self, capacity: int, block_memory: int) -> None:
        self._most_ahead = min(_MOST_AHEAD, capacity // (2 * max(block_memory, 1)))
        self._room = capacity - self._most_ahead * block_memory
        self._kept: dict[int, Block] = {}
        self._ahead: dict[int, Future[Block]] = {}
        self._reader: ThreadPoolExecutor | None = None
        self._lock = threading.Lock()

    def __contains__(self, index: int) -> bool:
        return index in self._kept

    def get(self, index: int, read: Callable[[int], Block]) -> Block:
        with self._lock:
            if index in self._kept:
                return self._kept[index]
            early = self._ahead.pop(index, None)
        block = read(index) if early is None or early.cancel() else early.result()
        with self._lock:
            if index not in self._kept and block.nbytes <= self._room:
                self._kept[index] = block
                self._room -= block.nbytes
        return block

    def read_ahead(self, index: int, read: Callable[[int], Block]) -> None:
        with self._lock:
            if index in self._kept or index in self._ahead or not self._most_ahead:
                return
            if len(self._ahead) == self._most_ahead:
                oldest = next(iter(self._ahead))
                if not self._ahead[oldest].done():
                    return
                del self._ahead[oldest]  # a hint that nobody followed up must not hold its place for ever
            self._reader = self._reader or ThreadPoolExecutor(_MOST_AHEAD, "bpiree-read-ahead")
            self._ahead[index] = self._reader.submit(read, index)


def check_columns(indices: Indices, count: int) -> None:
    if len(indices) and (indices[0] < 0 or indices[-1] >= count or (indices[1:] <= indices[:-1]).any()):
        raise IndexError(f"columns must be ascending, distinct and below {count}")


def by_block(edges: Indices, indices: Indices) -> list[tuple[int, int, int]]:
    """For each block that holds some of these ascending columns: its index, and their range in `indices`."""
    check_columns(indices, edges[-1])
    cuts = np.searchsorted(indices, edges)
    held = np.flatnonzero(np.diff(cuts))
    return list(zip(held.tolist(), cuts[held].tolist(), cuts[held + 1].tolist(), strict=True))
