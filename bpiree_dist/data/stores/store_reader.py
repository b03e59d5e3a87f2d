"""Get checked blocks and columns out of a store's files."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.matrices.blocks import Block, DenseBlock, GenotypeBlock, SparseBlock
from bpiree_dist.data.matrices.cache import BlockCache, by_block, check_columns
from bpiree_dist.data.matrices.pieces import cut
from bpiree_dist.data.stores.chunks import Chunk, Damage, LocalChunks, fetch, fetch_ranges
from bpiree_dist.data.stores.files import Files, LocalFiles, RemoteFiles
from bpiree_dist.data.stores.layout import Manifest, Tables, column_checksums, running_checksum, trouble
from bpiree_dist.errors import StoreError
from bpiree_dist.model.arrays import Array, Indices
from bpiree_dist.model.block import Parallel
from bpiree_dist.model.matrix import Bands

_MOST_REQUESTS = 32  # for more ranges than this, a remote block comes sooner whole
_MOST_AHEAD = 8
_PIECE_BYTES = 8 << 20  # are still in the cache when their checksums are taken


class StoreReader:
    """One process's access to a store during one run. Safe to share between threads."""

    def __init__(self, files: Files, manifest: Manifest, table: Tables, cache_bytes: int) -> None:
        self._files, self._manifest, self._table, self._parts = files, manifest, table, manifest.parts
        self._edges = table("edges")
        self._pointers = table("indptr") if manifest.sparse else None
        self._origins = self.positions(self._edges)
        self.entry_bytes = sum(part.dtype.itemsize for part in self._parts)
        sizes = np.diff(self._origins) * self.entry_bytes + 4 * manifest.sparse * np.diff(self._edges)
        self.block_memory = int(sizes.max())
        self._cache = BlockCache(cache_bytes, self.block_memory)
        self._chunks = [
            [
                Chunk(part.key.format(index), *facts)
                for index, facts in enumerate(zip(sizes, sums, strict=True))
            ]
            for part, sizes, sums in zip(
                self._parts, table("chunk_sizes").tolist(), table("chunk_checksums").tolist(), strict=True
            )
        ]
        self._local: list[LocalChunks] = []
        if isinstance(files, LocalFiles) and not manifest.compression:
            most_ahead = min(_MOST_AHEAD, cache_bytes // self.block_memory)
            self._local = [LocalChunks(files, chunks, most_ahead) for chunks in self._chunks]

    def positions(self, columns: Indices) -> Indices:
        """Where these columns start, among all the stored values."""
        return columns * self._manifest.height if self._pointers is None else self._pointers[columns]

    @contextlib.contextmanager
    def block(self, index: int) -> Iterator[Block]:
        if not self._local:
            yield self._cache.get(index, self._fetch)
            return
        with contextlib.ExitStack() as mappings:
            yield self._build(index, lambda part: mappings.enter_context(self._local[part].mapped(index)))

    def prefetch(self, index: int) -> None:
        for chunks in self._local:
            chunks.read_ahead(index)
        if not self._local:
            self._cache.read_ahead(index, self._fetch)

    def columns(self, indices: Indices, parallel: Parallel) -> Block:
        check_columns(indices, self._edges[-1])
        offsets = np.zeros(len(indices) + 1, np.int64)
        np.cumsum(self.positions(indices + 1) - self.positions(indices), out=offsets[1:])
        items = [np.empty(offsets[-1], part.dtype) for part in self._parts]
        gathered = self._assemble(items, offsets, indices)

        def fill(some: slice) -> int:
            own = offsets[some.start : some.stop + 1]
            return self._fill(indices[some], own - own[0], [part[own[0] : own[-1]] for part in items])

        pieces = 1 + gathered.nbytes // _PIECE_BYTES if self._local else 1  # others may read blocks whole
        gathered.bytes_read = gathered.nbytes + sum(parallel(fill, cut(len(indices), len(indices) // pieces)))
        return gathered

    def bands(self, indices: Indices, height: int, parallel: Parallel) -> Bands:
        dtype, owners = self._parts[0].dtype, np.searchsorted(self._edges, indices, side="right") - 1
        starts, room = self.positions(indices) - self._origins[owners], np.empty(len(indices) * height, dtype)
        digests = [running_checksum() for _ in indices]

        def fill(rows: slice, lines: Array, some: slice) -> None:
            firsts = (starts[some] + rows.start) * dtype.itemsize
            ranges = np.broadcast_arrays(owners[some], firsts, lines[0].nbytes)
            failed = self._local[0].read_ranges(np.column_stack(ranges), lines[some].ravel())
            for index in failed.nonzero()[0].tolist():
                with self.block(index) as block:  # which finds out what is wrong
                    own = some.start + (owners[some] == index).nonzero()[0]
                    lines[own] = block.values[rows, indices[own] - self._edges[index]].T
            for digest, line in zip(digests[some], lines[some], strict=True):
                digest.update(line)

        for rows in cut(self._manifest.shape[0], height):
            lines = room[: len(indices) * (rows.stop - rows.start)].reshape(len(indices), -1)
            parallel(partial(fill, rows, lines), cut(len(indices), _PIECE_BYTES // lines[0].nbytes))
            yield rows, DenseBlock(lines.T)
        self._check_columns(np.array([digest.intdigest() for digest in digests], np.uint64), 0, indices)

    def _check_columns(self, checksums: Array, part: int, indices: Indices) -> None:
        if len(wrong := indices[checksums != self._table("column_checksums")[part, indices]]):
            index = int(np.searchsorted(self._edges, wrong[0], side="right")) - 1
            raise self._damaged(index, part, f"fails its checksum in column {wrong[0]}")

    def _fill(self, indices: Indices, offsets: Indices, items: list[Array]) -> int:
        """Read by ranges where that is possible, and the rest from whole blocks. Returns the surplus."""
        owners = np.searchsorted(self._edges, indices, side="right") - 1
        unread = self._read_ranges(owners, self.positions(indices), offsets, items)
        surplus = 0
        for index, first, last in by_block(self._edges, indices) if unread.any() else ():
            if unread[index]:
                outs = [part[offsets[first] : offsets[last]] for part in items]
                surplus += self._copy_from_block(index, indices[first:last], outs)
        for part, values in enumerate(items):
            self._check_columns(column_checksums(values, offsets), part, indices)
        return surplus

    def _read_ranges(self, owners: Indices, starts: Indices, offsets: Indices, items: list[Array]) -> Array:
        """Flags the blocks that must be read whole, which also finds out what is wrong with a failed one."""
        unread = np.full(len(self._edges) - 1, bool(self._manifest.compression))
        if self._manifest.compression or not len(owners):
            return unread
        begins = np.ones(len(owners) + 1, bool)  # neighbours within a block come in one read
        begins[1:-1] = (owners[1:] != owners[:-1]) | (
            starts[1:] - starts[:-1] != offsets[1:-1] - offsets[:-2]
        )
        cuts = np.flatnonzero(begins)
        files, places = owners[cuts[:-1]], offsets[cuts]
        ranges = np.column_stack([files, starts[cuts[:-1]] - self._origins[files], np.diff(places)])
        for part, out in enumerate(items):
            in_bytes = ranges * (1, out.itemsize, out.itemsize)
            if not isinstance(self._files, RemoteFiles):
                unread |= self._local[part].read_ranges(in_bytes, out)
                continue
            for index, first, count in zip(
                *np.unique(files, return_index=True, return_counts=True), strict=True
            ):
                wanted, place = (
                    in_bytes[first : first + count, 1:],
                    out[places[first] : places[first + count]],
                )
                if unread[index] or index in self._cache or count > _MOST_REQUESTS:
                    unread[index] = True
                elif len(place):
                    chunk = self._chunks[part][index]
                    unread[index] = not fetch_ranges(self._files, chunk, wanted[wanted[:, 1] > 0], place)
        return unread

    def _copy_from_block(self, index: int, columns: Indices, outs: list[Array]) -> int:
        """Returns the bytes that were read beyond those wanted."""
        was_cached = index in self._cache
        with self.block(index) as block:
            taken, whole = block.take(columns - self._edges[index]), block.nbytes
        if self._manifest.sparse:
            outs[0][:], outs[1][:] = taken.values.data, taken.values.indices
        elif isinstance(taken, GenotypeBlock):
            outs[0][:] = taken.lines.ravel()
        else:
            outs[0][:] = taken.values.ravel(order="F")
        return 0 if was_cached else whole - taken.nbytes

    def _fetch(self, index: int) -> Block:
        compression = self._manifest.compression
        return self._build(index, lambda part: fetch(self._files, self._chunks[part][index], compression))

    def _build(self, index: int, read: Callable[[int], Any]) -> Block:
        offsets = (
            self.positions(np.arange(self._edges[index], self._edges[index + 1] + 1)) - self._origins[index]
        )
        items = []
        for part, (_, dtype) in enumerate(self._parts):
            try:
                items.append(np.frombuffer(read(part), dtype, offsets[-1]))
            except (OSError, Damage) as error:
                cause = trouble(error) if isinstance(error, OSError) else str(error)
                raise self._damaged(index, part, cause) from error
        return self._assemble(items, offsets, slice(*self._edges[index : index + 2]))

    def _assemble(self, items: list[Array], offsets: Indices, columns: Indices | slice) -> Block:
        n, width = self._manifest.shape[0], len(offsets) - 1
        if self._manifest.is_packed:
            gaps, fills = self._table("missing_calls")[columns], self._table("mean")[columns]
            return GenotypeBlock(items[0].reshape(width, self._manifest.height), n, gaps, fills)
        if not self._manifest.sparse:
            return DenseBlock(items[0].reshape(width, n).T)
        values = sp.csc_array((n, width), dtype=items[0].dtype)  # its constructor could copy the arrays
        values.data, values.indices, values.indptr = items[0], items[1], offsets.astype(items[1].dtype)
        values.has_canonical_format = True
        return SparseBlock(values)

    def _damaged(self, index: int, part: int, cause: str) -> StoreError:
        columns = f"columns {self._edges[index]} to {self._edges[index + 1] - 1}"
        key = self._chunks[part][index].key
        return StoreError(f"block {index} of {self._files.location} ({columns}): its chunk {key} {cause}")
