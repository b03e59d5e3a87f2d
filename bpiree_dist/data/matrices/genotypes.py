"""Genotypes that stay packed: read where they lie in one or more files, or held in memory."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext

import numpy as np
import xxhash

from bpiree_dist.data.matrices.cache import by_block
from bpiree_dist.data.matrices.genotype_block import GenotypeBlock, called_moments, count_calls, packed_bytes
from bpiree_dist.data.wording import missing_value, place
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.block import Block, Parallel, in_turn
from bpiree_dist.model.matrix import Matrix

_BLOCK_BYTES = 16 << 20
_COLUMN_OVERHEAD = 64  # the bytes of statistics and gradients that a column costs in a scan


class Calls(ABC):
    """The packed lines of some variants."""

    width: int
    path: str | None = None

    @abstractmethod
    def gather(self, indices: Indices, out: Array) -> None:
        """Copy the lines of these ascending variants."""

    @abstractmethod
    def lend(self, start: int, stop: int) -> AbstractContextManager[Array]: ...

    def check(self) -> None:  # noqa: B027 (what is held cannot change)
        """Refuse a file that is no longer the one that was opened."""


class HeldCalls(Calls):
    def __init__(self, lines: Array) -> None:
        self._lines, self.width = lines, len(lines)

    def gather(self, indices: Indices, out: Array) -> None:
        np.take(self._lines, indices, axis=0, out=out, mode="clip")  # "raise" would buffer a copy

    def lend(self, start: int, stop: int) -> AbstractContextManager[Array]:
        return nullcontext(self._lines[start:stop])


class GenotypeMatrix(Matrix):
    """Its missing calls are NaN, unless it is `ready` for a fit. Calls are counted as they are first read."""

    def __init__(self, parts: Sequence[Calls], n: int) -> None:
        self.parts, self._starts = parts, np.cumsum([0, *(part.width for part in parts)])
        self.shape, self.dtype = (n, int(self._starts[-1])), np.dtype(np.float64)
        self.nbytes, self.location = self.shape[1] * packed_bytes(n), parts[0].path
        self._counts, self._is_counted = np.zeros((self.shape[1], 4), np.int64), np.zeros(self.shape[1], bool)
        self._refuses_gaps = False
        self._cut(_BLOCK_BYTES)

    def ready(self, impute: str | None, memory: int) -> GenotypeMatrix:
        """With blocks that suit the budget, in which a missing call is filled or is an error."""
        view = copy.copy(self)
        view.impute, view._refuses_gaps = impute, impute is None
        view._cut(min(_BLOCK_BYTES, memory // 16))
        return view

    def _cut(self, block_bytes: int) -> None:
        shared = max(self.nbytes // 2, 1 << 20)  # two threads can share all but the smallest
        width = max(1, min(block_bytes, shared) // (packed_bytes(self.shape[0]) + _COLUMN_OVERHEAD))
        starts = map(np.arange, self._starts[:-1], self._starts[1:], [width] * len(self.parts), strict=True)
        self.edges = np.concatenate([*starts, self._starts[-1:]])

    @property
    def block_memory(self) -> int:
        return int(np.diff(self.edges).max()) * packed_bytes(self.shape[0])

    def column_bytes(self, indices: Indices) -> Indices:
        return np.full(len(indices), packed_bytes(self.shape[0]))

    def for_run(self, cache_bytes: int) -> Matrix:
        for part in self.parts:
            part.check()
        return self

    @contextmanager
    def block(self, index: int) -> Iterator[GenotypeBlock]:
        start, stop = self.edges[index : index + 2].tolist()
        part = int(self._starts.searchsorted(start, side="right")) - 1
        first = int(self._starts[part])
        with self.parts[part].lend(start - first, stop - first) as lines:
            yield self._assemble(lines, np.arange(start, stop))

    def columns(self, indices: Indices, parallel: Parallel = in_turn) -> GenotypeBlock:
        lines = np.empty((len(indices), packed_bytes(self.shape[0])), np.uint8)
        for part, first, last in by_block(self._starts, indices):
            self.parts[part].gather(indices[first:last] - self._starts[part], lines[first:last])
        return self._assemble(lines, indices)

    def with_gaps(self, block: Block, indices: Indices) -> Block:
        assert isinstance(block, GenotypeBlock)
        return block.with_gaps()

    def moments_of(self, columns: Indices) -> tuple[Floats, Floats]:
        if len(unread := np.unique(columns[~self._is_counted[columns]])):
            for _, first, last in by_block(self.edges, unread):
                self.columns(unread[first:last])
        return called_moments(self._counts[columns])

    def fingerprint(self) -> str:
        digest = xxhash.xxh3_128(f"{self.shape} genotype".encode())
        for index in range(self.n_blocks):
            with self.block(index) as block:
                digest.update(block.lines.data)
        return digest.hexdigest()

    def _assemble(self, lines: Array, columns: Indices) -> GenotypeBlock:
        if not self._is_counted[columns].all():
            self._counts[columns] = count_calls(lines, self.shape[0])
            self._is_counted[columns] = True
        counts = self._counts[columns]
        block = GenotypeBlock(lines, self.shape[0], counts[:, 1], called_moments(counts)[0])
        if self.impute:
            return block
        if self._refuses_gaps and (gap := block.with_gaps().first_nonfinite()):
            column = int(columns[gap[1]])
            name = self.parts[int(self._starts.searchsorted(column, side="right")) - 1].path or "A"
            raise InputError(missing_value(name, place(gap[0], column, self.row_names, self.column_names)))
        return block.with_gaps()
