"""A Dask array as A. One that is persisted on a cluster is read where its chunks lie."""

import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.matrices.blocks import Block, DenseBlock
from bpiree_dist.data.matrices.cache import by_block
from bpiree_dist.data.matrices.dask_chunks import Declared
from bpiree_dist.data.matrices.dtypes import check_shape
from bpiree_dist.data.matrices.in_place import ChunkedMatrix
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array, Indices
from bpiree_dist.model.block import Parallel, in_turn
from bpiree_dist.model.matrix import Matrix


def current_worker() -> Any:
    """The Dask worker whose task this thread is running, or None."""
    try:
        return sys.modules["distributed"].get_worker()
    except KeyError, ValueError:
        return None


def thread_given_up() -> AbstractContextManager[Any]:
    """A task that waits for other tasks must let them have its thread."""
    return sys.modules["distributed"].worker_client() if current_worker() else nullcontext()


def as_declared(array: Any, declared: Declared) -> Any:
    """The array with each chunk checked as it is computed, before Dask slices it or joins it to others."""
    fields: tuple[Any, ...] = tuple(declared)

    def check_chunk(chunk: Any, block_id: tuple[int, ...] = ()) -> Any:
        # A nested function travels by value, so the scheduler need not have this package.
        from bpiree_dist.data.matrices.dask_chunks import Declared

        return Declared(*fields).conform(chunk, block_id)

    empty = np.empty((0,) * array.ndim, declared.dtype)
    return array.map_blocks(check_chunk, meta=sp.csc_matrix(empty) if declared.sparse else empty)


class DaskMatrix(ChunkedMatrix):
    def __init__(self, values: Any, name: str) -> None:
        if any(length != length for length in values.shape):
            raise InputError(f"{name} is a Dask array of unknown shape; call its compute_chunk_sizes() first")
        check_shape(values.shape, name)
        self._declared = Declared.of(values, name)
        super().__init__(values, self._declared.dtype, int(values.chunksize[1]))
        self._cuts = np.cumsum([0, *values.chunks[1]])
        self._futures = sys.modules["distributed"].futures_of(values) if "distributed" in sys.modules else []
        self._worker: Any = None
        self.client: Any = None
        """That of the cluster on which the array is persisted, if it is."""
        if self._futures:
            self.client = self._futures[0].client or sys.modules["distributed"].get_client()
            self.edges = np.union1d(self.edges, self._cuts)  # so that a block lies with one worker

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "client": None, "_worker": None}

    def for_run(self, cache_bytes: int) -> Matrix:
        view: Any = super().for_run(cache_bytes)
        view._worker, view.client = current_worker(), self.client
        if self._futures and not view.client:
            view.client = sys.modules["distributed"].get_client()
        return view

    def prefetch(self, index: int) -> None:
        if not (self._futures and self._worker):  # only the task's own thread can be given up meanwhile
            super().prefetch(index)

    def check_lies_with(self, client: Any) -> None:
        if self.client and self.client.scheduler_info()["id"] != client.scheduler_info()["id"]:
            raise InputError(
                "A is persisted on another Dask cluster; leave out client and cluster to fit it where it lies"
            )

    def holders(self) -> list[str | None]:
        """For each block, the worker that holds most of its chunks. Empty unless the array is persisted."""
        if not self._futures:
            return []
        who_has = self.client.who_has(self._futures)
        by_column: list[str | None] = []
        for keys in zip(*self.values.__dask_keys__(), strict=True):
            workers = sorted(worker for key in keys for worker in who_has.get(key, ()))
            by_column.append(max(workers, key=workers.count, default=None))
        return [by_column[k] for k in np.searchsorted(self._cuts, self.edges[:-1], side="right") - 1]

    def columns(self, indices: Indices, parallel: Parallel = in_turn) -> Block:
        """From other workers in one round, and no more than these columns."""
        if not (self._futures and len(indices)):
            return super().columns(indices)
        return DenseBlock(np.asfortranarray(self._read(indices)))

    def _read(self, columns: slice | Indices) -> Array:
        part = self._compute(columns)
        return part.toarray() if sp.issparse(part) else part

    def _compute(self, columns: slice | Indices) -> Any:
        if self._futures and self._worker and (part := self._from_own_chunks(columns)) is not None:
            return part
        lazy = as_declared(self.values, self._declared)[:, columns]
        if not self._futures:  # a worker does not wait for other tasks where it can do the work itself
            return lazy.compute(scheduler="synchronous" if self._worker else None)
        with thread_given_up():
            return self.client.compute(lazy).result()

    def _from_own_chunks(self, columns: slice | Indices) -> Any:
        indices = np.arange(columns.start, columns.stop) if isinstance(columns, slice) else columns
        bands = []
        for k, first, last in by_block(self._cuts, indices):
            chunks = [
                self._worker.data.get((self.values.name, i, k)) for i in range(self.values.numblocks[0])
            ]
            if self._declared.sparse or any(type(chunk) is not np.ndarray for chunk in chunks):
                return None
            wanted: Any = indices[first:last] - self._cuts[k]
            wanted = slice(wanted[0], wanted[-1] + 1) if isinstance(columns, slice) else wanted
            bands.append([self._declared.conform(chunk, (i, k))[:, wanted] for i, chunk in enumerate(chunks)])
        if len(bands) == 1 and len(bands[0]) == 1:
            return bands[0][0]
        return np.block([list(row) for row in zip(*bands, strict=True)])
