"""Matrices that already lie in this process's memory."""

from contextlib import AbstractContextManager, nullcontext

import numpy as np
import scipy.sparse as sp
import xxhash

from bpiree_dist.data.matrices.blocks import Block, DenseBlock, SparseBlock
from bpiree_dist.data.matrices.pieces import cut
from bpiree_dist.model.arrays import Array, Indices
from bpiree_dist.model.block import Parallel, in_turn
from bpiree_dist.model.matrix import Bands, Matrix

_BLOCK_BYTES = 16 << 20


class ArrayMatrix(Matrix):
    """A 2-D array of native real numbers, in either order. It is never written to."""

    has_bands = True

    def __init__(self, values: Array) -> None:
        self.values = values
        self.shape, self.dtype, self.nbytes = (values.shape[0], values.shape[1]), values.dtype, values.nbytes
        # Two threads can share all but the smallest. Narrow slabs of a row-major array read slowly.
        block_bytes = min(max(self.nbytes // 2, 4 << 20), _BLOCK_BYTES)
        width = max(
            -(-block_bytes // (self.shape[0] * values.itemsize)), 1 if values.flags.f_contiguous else 512
        )
        self.edges = np.array([*range(0, self.shape[1], width), self.shape[1]])

    def block(self, index: int) -> AbstractContextManager[Block]:
        return nullcontext(DenseBlock(self.values, int(self.edges[index]), int(self.edges[index + 1])))

    def columns(self, indices: Indices, parallel: Parallel = in_turn) -> Block:
        return DenseBlock(self.values).take(indices, parallel)

    def bands(self, indices: Indices, height: int, parallel: Parallel) -> Bands:
        for rows in cut(self.shape[0], height):
            yield rows, DenseBlock(self.values[rows]).take(indices, parallel)

    def view(self, indices: Indices) -> Block:
        if indices[-1] - indices[0] >= len(indices) or not self.values.flags.f_contiguous:
            return self.columns(indices)
        return DenseBlock(self.values, int(indices[0]), int(indices[-1]) + 1)

    def resident(self) -> Block | None:
        return DenseBlock(self.values) if self.values.flags.f_contiguous else None

    @property
    def block_memory(self) -> int:
        return 0  # blocks are views

    def fingerprint(self) -> str:
        digest = xxhash.xxh3_128(f"{self.shape} {self.dtype}".encode())
        width = max(1, _BLOCK_BYTES // (self.shape[0] * self.dtype.itemsize))
        for start in range(0, self.shape[1], width):
            digest.update(np.ascontiguousarray(self.values[:, start : start + width].T).data)
        return digest.hexdigest()


class SparseMatrix(Matrix):
    """A CSC matrix with sorted row indices and no repeated entry."""

    is_sparse = True

    def __init__(self, values: sp.csc_array) -> None:
        self.values = values
        self.shape, self.dtype, self.nbytes = values.shape, values.dtype, SparseBlock(values).nbytes
        cost = 12 * values.indptr.astype(np.int64) + 64 * np.arange(self.shape[1] + 1)
        cuts = np.searchsorted(cost, np.arange(0, cost[-1], _BLOCK_BYTES))
        self.edges = np.unique(np.append(cuts, self.shape[1]))

    def block(self, index: int) -> AbstractContextManager[Block]:
        start, stop = self.edges[index : index + 2]
        pointers = self.values.indptr[start : stop + 1]
        held = slice(pointers[0], pointers[-1])
        view = sp.csc_array((self.shape[0], stop - start), dtype=self.dtype)
        # SciPy's constructor would copy slices of a larger array.
        view.data, view.indices = self.values.data[held], self.values.indices[held]
        view.indptr = pointers - pointers[0]
        return nullcontext(SparseBlock(view))

    def columns(self, indices: Indices, parallel: Parallel = in_turn) -> Block:
        return SparseBlock(self.values).take(indices)

    @property
    def block_memory(self) -> int:
        return 0  # blocks are views

    def resident(self) -> Block:
        return SparseBlock(self.values)

    def column_bytes(self, indices: Indices) -> Indices:
        counts = self.values.indptr[indices + 1] - self.values.indptr[indices]
        return (self.dtype.itemsize + self.values.indices.itemsize) * counts.astype(np.int64)

    def column_memory(self, indices: Indices) -> Indices:
        return 12 * (self.values.indptr[indices + 1] - self.values.indptr[indices]).astype(np.int64)

    def fingerprint(self) -> str:
        return sparse_fingerprint(self, self.values.indices.dtype)


def sparse_fingerprint(matrix: Matrix, index_dtype: np.dtype) -> str:
    """Of the pointers, row indices and values that the whole matrix has in CSC."""
    digest = xxhash.xxh3_128(f"{matrix.shape} {matrix.dtype}".encode())
    digest.update(np.zeros(1, index_dtype).data)
    entries = 0
    for name, dtype in (("indptr", index_dtype), ("indices", index_dtype), ("data", matrix.dtype)):
        for index in range(matrix.n_blocks):
            with matrix.block(index) as block:
                part = getattr(block.values, name)
                if name == "indptr":
                    part = entries + part[1:].astype(np.int64)
                    entries = int(part[-1])
                digest.update(np.ascontiguousarray(part, dtype).data)
    return digest.hexdigest()
