"""A matrix in a Zarr store, which hands out only values that it has checked."""

import contextlib
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.arrays import Array, Floats, Indices
from bpiree_dist.errors import StoreError
from bpiree_dist.matrix.base import Matrix
from bpiree_dist.matrix.blocks import Block, DenseBlock, SparseBlock
from bpiree_dist.matrix.cache import BlockCache, by_block
from bpiree_dist.matrix.chunks import Chunk, ChunkReader, Damage
from bpiree_dist.matrix.files import Address, Files, LocalFiles, open_files
from bpiree_dist.matrix.layout import (
    Manifest,
    column_checksums,
    read_attribute,
    read_manifest,
    read_table,
    trouble,
)
from bpiree_dist.readers.source import Targets

_MOST_REQUESTS = 32  # for more ranges than this, a remote block comes sooner whole


def open_matrix(path_or_url: Address, storage_options: Mapping[str, Any] | None = None) -> "Store":
    """Open a store that `convert` wrote. `storage_options` go to fsspec, for a URL."""
    files = open_files(path_or_url, storage_options)
    return Store(files.location, storage_options, _finished_manifest(files))


def is_store(path_or_url: Address, storage_options: Mapping[str, Any] | None = None) -> bool:
    """Whether `convert` wrote, or began to write, what lies at this address."""
    return read_attribute(open_files(path_or_url, storage_options)) is not None


def _finished_manifest(files: Files) -> Manifest:
    manifest = read_manifest(files)
    if manifest is None:
        with contextlib.suppress(OSError):
            if not files.names():
                raise StoreError(f"there is no store at {files.location}")
        raise StoreError(
            f"{files.location} is not a store; `bpiree convert` makes one from a file or an array"
        )
    if not manifest.complete:
        from bpiree_dist.matrix.journal import finished_blocks

        done = finished_blocks(files)
        first = min(set(range(len(done) + 1)) - done)
        raise StoreError(
            f"{files.location} is an unfinished conversion, which stopped before block {first}. "
            "Run the same convert again to resume it"
        )
    return manifest


class Store(Matrix):
    """What `open_matrix` and `convert` return. It reads nothing until asked, and pickles as its address."""

    location: str

    def __init__(
        self, location: str, options: Mapping[str, Any] | None, manifest: Manifest, cache_bytes: int = 0
    ) -> None:
        self.location, self._options, self.manifest = location, options, manifest
        self.shape, self.dtype = (manifest.shape[0], manifest.shape[1]), np.dtype(manifest.dtype)
        self._parts = manifest.parts
        self._cache_bytes = cache_bytes
        self._tables: dict[str, Array] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, (self.location, self._options, self.manifest)

    def __repr__(self) -> str:
        kind = "sparse" if self.manifest.sparse else "dense"
        return f"<Store {self.location}: {self.shape[0]:,} × {self.shape[1]:,}, {kind} {self.dtype}>"

    def for_run(self, cache_bytes: int) -> "Store":
        if _finished_manifest(self.files) != self.manifest:
            raise StoreError(f"{self.location} holds a different store from the one that was opened")
        view = Store(self.location, self._options, self.manifest, cache_bytes)
        _ = view._cache, view._reader  # made before threads share the view
        return view

    def fingerprint(self) -> str:
        return self.manifest.fingerprint

    def describe(self) -> dict[str, Any]:
        """The facts that `bpiree info` prints, as plain values."""
        manifest, tables = self.manifest, self.manifest.tables
        return {
            "location": self.location,
            "format": manifest.format,
            "shape": list(self.shape),
            "dtype": manifest.dtype,
            "layout": "sparse" if manifest.sparse else "dense",
            "stored_entries": self._entries(0, self.shape[1]),
            "blocks": self.n_blocks,
            "block_columns": int(np.diff(self.edges).max()),
            "block_bytes": self.block_memory,
            "compression": manifest.compression,
            "bytes": self.nbytes,
            "stored_bytes": int(self.table("chunk_sizes").sum()),
            "has_column_names": "column_names" in tables,
            "has_row_names": "row_names" in tables,
            "targets": tables["targets"]["shape"][1] if "targets" in tables else 0,
            "target_names": self._names("target_names"),
            "imputed": manifest.imputed,
            "notes": list(manifest.notes),
            "fingerprint": manifest.fingerprint,
        }

    @cached_property
    def files(self) -> Files:
        return open_files(self.location, self._options)

    def table(self, name: str) -> Array:
        """One of the arrays beside A."""
        if name not in self._tables:
            self._tables[name] = read_table(self.files, name, self.manifest.tables[name])
        return self._tables[name]

    @cached_property
    def edges(self) -> Indices:  # type: ignore[override]
        return self.table("edges")

    @cached_property
    def nbytes(self) -> int:  # type: ignore[override]
        return self._entries(0, self.shape[1]) * sum(part.dtype.itemsize for part in self._parts)

    @cached_property
    def block_memory(self) -> int:
        if not self.manifest.sparse:
            return super().block_memory
        entries = np.diff(self.table("indptr")[self.edges])
        return int(
            (entries * sum(part.dtype.itemsize for part in self._parts) + 4 * np.diff(self.edges)).max()
        )

    @cached_property
    def column_names(self) -> list[str] | None:  # type: ignore[override]
        return self._names("column_names")

    @cached_property
    def row_names(self) -> list[str] | None:  # type: ignore[override]
        return self._names("row_names")

    @cached_property
    def targets(self) -> Targets | None:
        """The response columns that came in the same file as A."""
        if "targets" not in self.manifest.tables:
            return None
        return Targets(self.table("targets").copy(), self._names("target_names"))

    def known_moments(self, index: int) -> tuple[Floats, Floats]:
        held = slice(self.edges[index], self.edges[index + 1])
        return self.table("mean")[held].copy(), self.table("spread")[held].copy()

    def column_memory(self, indices: Indices) -> Indices:
        return 12 * self._spans(indices)[1] if self.manifest.sparse else super().column_memory(indices)

    @contextlib.contextmanager
    def block(self, index: int) -> Iterator[Block]:
        if not self._is_mapped:
            yield self._cache.get(index, self._fetch)
            return
        with contextlib.ExitStack() as mappings:
            contents = []
            for chunk in self._chunks[index]:
                with self._blaming(index, chunk):
                    contents.append(mappings.enter_context(self._reader.mapped(chunk)))
            yield self._whole_block(index, contents)

    def prefetch(self, index: int) -> None:
        if not self._is_mapped:
            self._cache.read_ahead(index, self._fetch)
            return
        with contextlib.suppress(OSError, Damage):  # the read itself will report it
            for chunk in self._chunks[index]:
                self._reader.advise(chunk)

    def columns(self, indices: Indices) -> Block:
        indices = np.asarray(indices, dtype=np.int64)
        blocks = by_block(self.edges, indices)
        starts, lengths = self._spans(indices)
        offsets = np.concatenate([[0], np.cumsum(lengths)])
        items = [np.empty(offsets[-1], part.dtype) for part in self._parts]
        gathered = self._assemble(items, offsets)
        # Neighbours within a block come in one read.
        begins = np.ones(len(indices), bool)
        begins[1:] = starts[1:] != starts[:-1] + lengths[:-1]
        begins[[first for _, first, _ in blocks]] = True
        runs = np.flatnonzero(begins)
        run_starts, run_lengths = (
            starts[runs].tolist(),
            np.diff(offsets[np.append(runs, len(indices))]).tolist(),
        )
        run_cuts = np.searchsorted(runs, [first for _, first, _ in blocks] + [len(indices)]).tolist()
        surplus = 0
        for (index, first, last), low, high in zip(blocks, run_cuts, run_cuts[1:], strict=False):
            outs = [part[offsets[first] : offsets[last]] for part in items]
            if not len(outs[0]):
                continue
            if self._is_mapped or not (
                self.manifest.compression or index in self._cache or high - low > _MOST_REQUESTS
            ):
                origin = self._entries(0, int(self.edges[index]))
                ranges = [start - origin for start in run_starts[low:high]], run_lengths[low:high]
                self._read_ranges(index, ranges, indices[first:last], offsets[first : last + 1], outs)
            else:
                surplus += self._copy_from_block(index, indices[first:last], outs)
        gathered.bytes_read = gathered.nbytes + surplus  # type: ignore[attr-defined]
        return gathered

    def _read_ranges(
        self,
        index: int,
        ranges: tuple[list[int], list[int]],
        columns: Indices,
        offsets: Indices,
        outs: list[Array],
    ) -> None:
        for number, (chunk, out) in enumerate(zip(self._chunks[index], outs, strict=True)):
            starts, sizes = ([count * out.itemsize for count in counts] for counts in ranges)
            try:
                if not self._reader.read_ranges(chunk, starts, sizes, out):
                    found = column_checksums(out, offsets - offsets[0])
                    if (wrong := found != self.table("column_checksums")[number, columns]).any():
                        raise Damage(f"fails its checksum in column {columns[wrong.argmax()]}")
            except (OSError, Damage) as error:
                raise self._damaged(index, chunk, error) from error

    def _copy_from_block(self, index: int, columns: Indices, outs: list[Array]) -> int:
        """Returns the bytes that were read beyond those wanted."""
        was_cached = index in self._cache
        block = self._cache.get(index, self._fetch)
        taken = block.take(columns - self.edges[index])
        if self.manifest.sparse:
            outs[0][:], outs[1][:] = taken.values.data, taken.values.indices
        else:
            outs[0][:] = taken.values.ravel(order="F")
        return 0 if was_cached else block.nbytes - taken.nbytes

    def _fetch(self, index: int) -> Block:
        contents = []
        for chunk in self._chunks[index]:
            with self._blaming(index, chunk):
                contents.append(self._reader.fetch(chunk, self.manifest.compression))
        return self._whole_block(index, contents)

    def _whole_block(self, index: int, contents: list[Any]) -> Block:
        start, stop = self.edges[index : index + 2].tolist()
        count = self._entries(start, stop)
        items = [
            np.frombuffer(data, part.dtype, count) for data, part in zip(contents, self._parts, strict=True)
        ]
        if not self.manifest.sparse:
            return DenseBlock(items[0].reshape(stop - start, self.shape[0]).T)
        pointers = self.table("indptr")[start : stop + 1]
        return self._assemble(items, pointers - pointers[0])

    def _assemble(self, items: list[Array], offsets: Indices) -> Block:
        n, width = self.shape[0], len(offsets) - 1
        if not self.manifest.sparse:
            return DenseBlock(items[0].reshape(width, n).T)
        values = sp.csc_array((n, width), dtype=self.dtype)  # its constructor could copy the arrays
        values.data, values.indices, values.indptr = items[0], items[1], offsets.astype(items[1].dtype)
        values.has_canonical_format = True
        return SparseBlock(values)

    def _entries(self, start: int, stop: int) -> int:
        """How many values are stored for the columns start:stop."""
        if not self.manifest.sparse:
            return self.shape[0] * (stop - start)
        return int(self.table("indptr")[stop] - self.table("indptr")[start])

    def _spans(self, columns: Indices) -> tuple[Indices, Indices]:
        """Where each column starts among all the stored values, and how many it has."""
        if not self.manifest.sparse:
            return columns * self.shape[0], np.full(len(columns), self.shape[0])
        pointers = self.table("indptr")
        return pointers[columns], pointers[columns + 1] - pointers[columns]

    def _names(self, name: str) -> list[str] | None:
        entry = self.manifest.tables.get(name)
        return None if entry is None else read_table(self.files, name, entry).tolist()

    @cached_property
    def _is_mapped(self) -> bool:
        return isinstance(self.files, LocalFiles) and not self.manifest.compression

    @cached_property
    def _reader(self) -> ChunkReader:
        return ChunkReader(self.files)

    @cached_property
    def _cache(self) -> BlockCache:
        return BlockCache(self._cache_bytes, self.block_memory)

    @cached_property
    def _chunks(self) -> list[list[Chunk]]:
        sizes, sums = self.table("chunk_sizes").tolist(), self.table("chunk_checksums").tolist()
        return [
            [
                Chunk(part.key.format(index), sizes[p][index], sums[p][index])
                for p, part in enumerate(self._parts)
            ]
            for index in range(self.n_blocks)
        ]

    @contextlib.contextmanager
    def _blaming(self, index: int, chunk: Chunk) -> Iterator[None]:
        try:
            yield
        except (OSError, Damage) as error:
            raise self._damaged(index, chunk, error) from error

    def _damaged(self, index: int, chunk: Chunk, error: Exception) -> StoreError:
        cause = trouble(error) if isinstance(error, OSError) else error
        columns = f"columns {self.edges[index]} to {self.edges[index + 1] - 1}"
        return StoreError(f"block {index} of {self.location} ({columns}): its chunk {chunk.key} {cause}")
