"""Arrays that are read where they lie, a block at a time: memory maps and chunked arrays."""

import copy
import math
import mmap
import os
from abc import abstractmethod
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import xxhash

from bpiree_dist.data.matrices.blocks import Block, DenseBlock
from bpiree_dist.data.matrices.cache import BlockCache, by_block
from bpiree_dist.data.matrices.cf_coding import coding_of
from bpiree_dist.data.matrices.dtypes import check_shape, working_dtype
from bpiree_dist.data.matrices.in_memory import ArrayMatrix
from bpiree_dist.data.matrices.pieces import cut
from bpiree_dist.model.arrays import Array, Indices
from bpiree_dist.model.block import Parallel, in_turn
from bpiree_dist.model.matrix import Bands, Matrix
from bpiree_dist.model.system import CAN_RELEASE_PAGES, release_pages

_BLOCK_BYTES = 16 << 20
_WINDOW_BYTES = 16 << 20  # the stretch of a mapped file that one reader keeps resident
_HUGE_PAGE = 2 << 20


class _InPlace(Matrix):
    def __init__(self, values: Any, dtype: np.dtype, chunk_width: int = 1) -> None:
        self.values = values
        self.shape = n, q = int(values.shape[0]), int(values.shape[1])
        self.dtype = dtype
        self.nbytes = n * q * self.dtype.itemsize
        width = max(1, _BLOCK_BYTES // (n * self.dtype.itemsize))
        if chunk_width <= 2 * width:  # a chunk that two blocks share is decoded twice
            width = max(1, width // chunk_width) * chunk_width
        self.edges = np.append(np.arange(0, q, width), q)

    def fingerprint(self) -> str:
        digest = xxhash.xxh3_128(f"{self.shape} {self.dtype}".encode())
        for index in range(self.n_blocks):
            with self.block(index) as block:
                digest.update(np.ascontiguousarray(block.values.T).data)
        return digest.hexdigest()


def shared_mapping(values: Array) -> mmap.mmap | None:
    """The mapping behind a view of an np.memmap, unless dropping its pages would lose private changes."""
    owner: Any = values
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    is_shared = isinstance(owner, np.memmap) and isinstance(owner.base, mmap.mmap) and owner.mode != "c"
    return owner.base if is_shared and CAN_RELEASE_PAGES else None


class MappedMatrix(_InPlace):
    """An np.memmap. Pages that were read count as this process's memory, so they are let go at once."""

    has_bands = True

    def __init__(self, values: Array, mapping: mmap.mmap, name: str) -> None:
        check_shape(values.shape, name)
        super().__init__(values, working_dtype(values.dtype, name))
        self._mapping = mapping
        self._origin = np.frombuffer(mapping, np.uint8).ctypes.data
        self._stays_resident = False

    def __reduce__(self) -> tuple[Any, ...]:
        names = {"column_names": self.column_names, "row_names": self.row_names}
        return ArrayMatrix, (self.values.astype(self.dtype, copy=False),), names

    def for_run(self, cache_bytes: int) -> Matrix:
        view = object.__new__(MappedMatrix)
        vars(view).update(vars(self), _stays_resident=self.nbytes <= cache_bytes)
        return view

    def block(self, index: int) -> AbstractContextManager[Block]:
        start, stop = self.edges[index : index + 2]
        if self._stays_resident and self.values.dtype == self.dtype:
            return nullcontext(DenseBlock(self.values[:, start:stop]))
        return nullcontext(DenseBlock(self._copy(self.values[:, start:stop], slice(None), stop - start)))

    def columns(self, indices: Indices, parallel: Parallel = in_turn) -> Block:
        if not self._is_column_major:
            return DenseBlock(np.asfortranarray(self._copy(self.values, indices, len(indices))))
        out = np.empty((self.shape[0], len(indices)), self.dtype, order="F")
        for _, first, last in by_block(self.edges, indices):
            out[:, first:last] = self.values[:, indices[first:last]]
            self._release(self.values[:, indices[first] : indices[last - 1] + 1])
        return DenseBlock(out)

    def bands(self, indices: Indices, height: int, parallel: Parallel) -> Bands:
        for rows in cut(self.shape[0], height):
            band = MappedMatrix(self.values[rows], self._mapping, "A")
            band.edges, band._stays_resident = self.edges, self._stays_resident
            yield rows, band.columns(indices)

    @property
    def _is_column_major(self) -> bool:
        return abs(self.values.strides[0]) <= abs(self.values.strides[1])

    def _copy(self, values: Array, columns: slice | Indices, width: int) -> Array:
        n = self.shape[0]
        out = np.empty((n, width), self.dtype, order="F" if self._is_column_major else "C")
        step = n if self._is_column_major else max(1, _WINDOW_BYTES // abs(values.strides[0]))
        for row in range(0, n, step):
            out[row : row + step] = values[row : row + step, columns]
            self._release(values[row : row + step])
        return out

    def _release(self, view: Array) -> None:
        if self._stays_resident:
            return
        spans = [(length - 1) * stride for length, stride in zip(view.shape, view.strides, strict=True)]
        low = view.ctypes.data - self._origin + sum(span for span in spans if span < 0)
        high = low + sum(map(abs, spans))
        start = max(0, low - _HUGE_PAGE) // mmap.PAGESIZE * mmap.PAGESIZE  # a fault maps its neighbours too
        release_pages(self._mapping, start, high + _HUGE_PAGE - start)


class ChunkedMatrix(_InPlace):
    """An array with any chunks, read through its own library."""

    def __init__(self, values: Any, dtype: np.dtype, chunk_width: int) -> None:
        super().__init__(values, dtype, chunk_width)
        self._chunk_width = chunk_width
        self._cache: BlockCache | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_cache": None}

    def for_run(self, cache_bytes: int) -> Matrix:
        view = copy.copy(self)
        view._cache = BlockCache(cache_bytes, self.block_memory)
        return view

    def prefetch(self, index: int) -> None:
        if self._cache is not None:
            self._cache.read_ahead(index, self._read_block)

    def block(self, index: int) -> AbstractContextManager[Block]:
        cache = self._cache
        return nullcontext(self._read_block(index) if cache is None else cache.get(index, self._read_block))

    def columns(self, indices: Indices, parallel: Parallel = in_turn) -> Block:
        gathered = DenseBlock(np.empty((self.shape[0], len(indices)), self.dtype, order="F"))
        columns_read = 0
        for index, first, last in by_block(self.edges, indices):
            wanted = indices[first:last]
            if self._cache is not None and index in self._cache:
                kept = self._cache.get(index, self._read_block)
                gathered.values[:, first:last] = kept.values[:, wanted - self.edges[index]]
                columns_read += len(wanted)
            else:
                gathered.values[:, first:last] = self._read(wanted)
                columns_read += min(
                    len(np.unique(wanted // self._chunk_width)) * self._chunk_width, self.shape[1]
                )
        gathered.bytes_read = columns_read * self.shape[0] * self.dtype.itemsize
        return gathered

    def _read_block(self, index: int) -> Block:
        return DenseBlock(self._read(slice(int(self.edges[index]), int(self.edges[index + 1]))))

    @abstractmethod
    def _read(self, columns: slice | Indices) -> Array: ...


class ZarrMatrix(ChunkedMatrix):
    def __init__(self, values: Any, name: str) -> None:
        check_shape(values.shape, name)
        values, self.location = _anchored(values)
        self._coding = coding_of(values, name)
        super().__init__(values, self._coding.dtype, int(values.chunks[1]))

    @property
    def block_memory(self) -> int:
        """Zarr decodes a chunk whole, to give any part of it."""
        return super().block_memory + math.prod(self.values.chunks) * self.dtype.itemsize

    def _read(self, columns: slice | Indices) -> Array:
        return self._coding.decode(self.values.oindex[:, columns])


def _anchored(array: Any) -> tuple[Any, str | None]:
    """A Zarr array that other processes can open too, and its address. One held in memory has none."""
    import zarr

    if isinstance(array.store, zarr.storage.LocalStore):
        location = os.path.abspath(os.path.join(array.store.root, array.path))
        return zarr.open_array(location, mode="r"), location
    if isinstance(array.store, zarr.storage.FsspecStore):
        return array, array.store.fs.unstrip_protocol(f"{array.store.path}/{array.path}".rstrip("/"))
    return array, None
