"""A with a few dense columns beside it, such as covariates. A stays where it is, in its own form."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from bpiree_dist.core.designs.beside import Beside as BesideDesign
from bpiree_dist.core.designs.design import Design
from bpiree_dist.data.matrices.dense_block import DenseBlock
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.block import Block, Parallel, in_turn
from bpiree_dist.model.matrix import Bands, Matrix


class Beside(Matrix):
    """The added columns are the last block. `digest` stands for their values in the fingerprint."""

    def __init__(self, inner: Matrix, added: Floats, digest: str) -> None:
        self._inner, self._added, self._digest = inner, DenseBlock(np.asfortranarray(added)), digest
        n, self._q = inner.shape
        self.shape, self.dtype = (n, self._q + added.shape[1]), inner.dtype
        self.nbytes, self.edges = inner.nbytes + added.nbytes, np.append(inner.edges, self.shape[1])
        self.location, self.impute, self.has_bands = inner.location, inner.impute, inner.has_bands

    @property
    def features(self) -> Matrix:
        return self._inner

    @property
    def column_names(self) -> Sequence[str] | None:  # type: ignore[override]
        """These, and the alleles, are of the features alone."""
        return self._inner.column_names

    @property
    def alleles(self) -> Array | None:  # type: ignore[override]
        return self._inner.alleles

    @property
    def block_memory(self) -> int:
        return self._inner.block_memory

    def block(self, index: int) -> AbstractContextManager[Block]:
        return self._inner.block(index) if index < self._inner.n_blocks else nullcontext(self._added)

    def prefetch(self, index: int) -> None:
        if index < self._inner.n_blocks:
            self._inner.prefetch(index)

    def columns(self, indices: Indices, parallel: Parallel = in_turn) -> Block:
        own, added = indices[indices < self._q], indices[indices >= self._q] - self._q
        if not len(added):
            return self._inner.columns(own, parallel)
        right = self._added if len(added) == self._added.shape[1] else self._added.take(added)
        return BesideBlock(self._inner.columns(own, parallel), right) if len(own) else right

    def bands(self, indices: Indices, height: int, parallel: Parallel) -> Bands:
        own, added = indices[indices < self._q], indices[indices >= self._q] - self._q
        if not len(own):
            yield slice(None), self._added.take(added)
            return
        for rows, left in self._inner.bands(own, height, parallel):
            right = DenseBlock(self._added.values[rows]).take(added)
            yield rows, BesideBlock(left, right) if len(added) else left

    def resident(self) -> Block | None:
        left = self._inner.resident()
        return None if left is None else BesideBlock(left, self._added)

    def column_bytes(self, indices: Indices) -> Indices:
        own = self._inner.column_bytes(np.minimum(indices, self._q - 1))
        return np.where(indices < self._q, own, 8 * self.shape[0])

    def column_memory(self, indices: Indices) -> Indices:
        own = self._inner.column_memory(np.minimum(indices, self._q - 1))
        return np.where(indices < self._q, own, 8 * self.shape[0])

    def moments_of(self, columns: Indices) -> tuple[Floats, Floats] | None:
        is_own, moments = columns < self._q, np.empty((2, len(columns)))
        if is_own.any():
            if (known := self._inner.moments_of(columns[is_own])) is None:
                return None
            moments[:, is_own] = known
        if not is_own.all():
            moments[:, ~is_own] = self._added.moments_at(columns[~is_own] - self._q, None)
        return moments[0], moments[1]

    def for_run(self, cache_bytes: int) -> Matrix:
        return Beside(self._inner.for_run(cache_bytes), self._added.values, self._digest)

    def fingerprint(self) -> str:
        return f"{self._inner.fingerprint()} {self._digest}"


class BesideBlock(Block):
    def __init__(self, left: Block, right: Block) -> None:
        self._left, self._right, self._split = left, right, left.shape[1]
        if left.bytes_read is not None:
            self.bytes_read = left.bytes_read + right.nbytes

    @property
    def shape(self) -> tuple[int, int]:
        return self._left.shape[0], self._split + self._right.shape[1]

    @property
    def nbytes(self) -> int:
        return self._left.nbytes + self._right.nbytes

    def _make_design(self) -> Design:
        return BesideDesign(self._left.design, self._right.design)

    def take(self, indices: Indices) -> Block:
        parts = [(places, block.take(inside)) for block, places, inside in self._sides(indices)]
        if len(parts) < 2:
            return parts[0][1] if parts else self._left.take(indices)
        both, order = BesideBlock(parts[0][1], parts[1][1]), np.append(parts[0][0], parts[1][0])
        return both if (np.diff(order) > 0).all() else DenseBlock(both.dense().T[order.argsort()].T)

    def dense(self) -> Array:
        return np.hstack([self._left.dense(), self._right.dense()])

    def first_nonfinite(self) -> tuple[int, int, float] | None:
        return self._left.first_nonfinite()  # the others were checked as they were read

    def _sides(self, indices: Indices) -> Iterator[tuple[Block, Indices, Indices]]:
        """Each block that holds some of these columns, with their places among `indices` and within it."""
        is_right = indices >= self._split
        for block, is_held, first in ((self._left, ~is_right, 0), (self._right, is_right, self._split)):
            if len(places := is_held.nonzero()[0]):
                yield block, places, indices[places] - first
