"""A matrix in a Zarr store, which hands out only values that it has checked."""

import contextlib
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from bpiree_dist.data.matrices.blocks import Block, GenotypeBlock
from bpiree_dist.data.source import SampleIds, Targets
from bpiree_dist.data.stores.files import Address, Files, LocalFiles, open_files
from bpiree_dist.data.stores.gaps import Gaps, reopen_gaps
from bpiree_dist.data.stores.layout import Manifest, Tables, read_attribute, read_manifest
from bpiree_dist.data.stores.store_reader import StoreReader
from bpiree_dist.errors import StoreError
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.block import Parallel, in_turn
from bpiree_dist.model.matrix import Bands, Matrix


def open_matrix(path_or_url: Address, storage_options: Mapping[str, Any] | None = None) -> Store:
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
        from bpiree_dist.data.stores.journal import finished_blocks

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
        self.shape, unpacked = (manifest.shape[0], manifest.shape[1]), "f8" if manifest.imputed else "i1"
        self.is_sparse = self.manifest.sparse
        self.dtype = np.dtype(unpacked if manifest.is_packed else manifest.dtype)
        self._cache_bytes, self.impute = cache_bytes, manifest.impute
        self.knows_gaps = manifest.is_packed or not manifest.imputed or "fill_values" in manifest.tables

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, (self.location, self._options, self.manifest)

    def __repr__(self) -> str:
        kind = "sparse" if self.manifest.sparse else "dense"
        return f"<Store {self.location}: {self.shape[0]:,} × {self.shape[1]:,}, {kind} {self.manifest.dtype}>"

    def for_run(self, cache_bytes: int) -> Store:
        if _finished_manifest(self.files) != self.manifest:
            raise StoreError(f"{self.location} holds a different store from the one that was opened")
        view = Store(self.location, self._options, self.manifest, cache_bytes)
        _ = view._reader  # made before threads share the view
        return view

    def fingerprint(self) -> str:
        return self.manifest.fingerprint

    def describe(self) -> dict[str, Any]:
        """The facts that `bpiree info` prints, as plain values."""
        manifest, tables = self.manifest, self.manifest.tables
        entries = self.nbytes // self._reader.entry_bytes if manifest.sparse else math.prod(self.shape)
        return {
            "location": self.location,
            "format": manifest.format,
            "shape": list(self.shape),
            "dtype": manifest.dtype,
            "layout": "sparse" if manifest.sparse else "dense",
            "stored_entries": entries,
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

    @cached_property
    def table(self) -> Tables:
        return Tables(self.files, self.manifest)

    @cached_property
    def edges(self) -> Indices:  # type: ignore[override]
        return self.table("edges")

    @cached_property
    def nbytes(self) -> int:  # type: ignore[override]
        return int(self._reader.positions(self.edges)[-1]) * self._reader.entry_bytes

    @property
    def block_memory(self) -> int:
        return self._reader.block_memory

    @cached_property
    def column_names(self) -> list[str] | None:  # type: ignore[override]
        return self._names("column_names")

    @cached_property
    def row_names(self) -> list[str] | None:  # type: ignore[override]
        if "sample_ids" in self.manifest.tables:
            return SampleIds(*self.table.read("sample_ids").tolist())
        return self._names("row_names")

    @cached_property
    def alleles(self) -> Array | None:  # type: ignore[override]
        return self.table.read("alleles") if "alleles" in self.manifest.tables else None

    @cached_property
    def targets(self) -> Targets | None:
        """The response columns that came in the same file as A."""
        if "targets" not in self.manifest.tables:
            return None
        return Targets(self.table("targets").copy(), self._names("target_names"))

    def moments_of(self, columns: Indices) -> tuple[Floats, Floats]:
        return self.table("mean")[columns], self.table("spread")[columns]

    def column_memory(self, indices: Indices) -> Indices:
        if not self.manifest.sparse:
            return super().column_memory(indices)
        return 12 * (self._reader.positions(indices + 1) - self._reader.positions(indices))

    def column_bytes(self, indices: Indices) -> Indices:
        reader = self._reader
        return reader.entry_bytes * (reader.positions(indices + 1) - reader.positions(indices))

    def block(self, index: int) -> contextlib.AbstractContextManager[Block]:
        return self._reader.block(index)

    def prefetch(self, index: int) -> None:
        self._reader.prefetch(index)

    def columns(self, indices: Indices, parallel: Parallel = in_turn) -> Block:
        return self._reader.columns(np.asarray(indices, dtype=np.int64), parallel)

    def bands(self, indices: Indices, height: int, parallel: Parallel) -> Bands:
        return self._reader.bands(indices, height, parallel)

    @property
    def has_bands(self) -> bool:  # type: ignore[override]
        is_coded = self.manifest.compression or self.manifest.sparse or self.manifest.is_packed
        return isinstance(self.files, LocalFiles) and not is_coded

    def with_gaps(self, block: Block, indices: Indices) -> Block:
        if isinstance(block, GenotypeBlock):
            return block.with_gaps()
        tables = self.manifest.tables
        if "fill_values" not in tables:
            return block
        listed = self.table("listed_gaps") if "listed_gaps" in tables else Gaps.none().listed
        return reopen_gaps(block, indices, self.table("fill_values"), listed)

    def _names(self, name: str) -> list[str] | None:
        return self.table.read(name).tolist() if name in self.manifest.tables else None

    @cached_property
    def _reader(self) -> StoreReader:
        return StoreReader(self.files, self.manifest, self.table, self._cache_bytes)
