"""Some columns of A in memory, dense or sparse, and the arithmetic on them.

Stacks of vectors hold one vector a row: residuals are (m, n), and gradients and coefficients (m, c).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.model.arrays import Array, Floats, Indices

_WIDENED_ENTRIES = 1 << 18  # compact values become float64 in slices that stay in the processor's cache
_NO_ROWS = np.empty(0, np.int32)


def read_only(values: Array) -> Array:
    """A view that cannot be written. Kernels then compile once, for arrays and for mapped files alike."""
    view = values.view()
    view.flags.writeable = False
    return view


class Block(ABC):
    """An n×c slab of columns, in its own dtype. All results are float64."""

    values: Any
    bytes_read: int | None = None
    """Where gathering it read more than its own bytes: how many."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @abstractmethod
    def correlate(self, vectors: Floats) -> Floats:
        """vectors @ A, from (m, n) to (m, c)."""

    @abstractmethod
    def combine(self, coefficients: Floats) -> Floats:
        """coefficients @ A.T, from (m, c) to (m, n)."""

    @abstractmethod
    def survey(self, weights: Floats, vector: Floats) -> tuple[Floats, Floats, Floats]:
        """The moments and vector @ A, from one reading of the block."""

    def moments(self, weights: Floats | None) -> tuple[Floats, Floats]:
        """Each column's weighted mean μ, and its spread Σ wᵢ(aᵢ − μ)²."""
        weights = np.ones(self.shape[0]) if weights is None else weights
        return self.survey(weights, weights)[:2]

    @abstractmethod
    def gram(self, weights: Floats, centre: Floats) -> Floats:
        """(A − centre)ᵀ·diag(weights)·(A − centre), where `centre` is zero or the weighted mean."""

    @abstractmethod
    def packed(self) -> tuple[Floats, Array, Array]:
        """For kernels: float64 values by column, their rows (none if dense), and each column's start."""

    @abstractmethod
    def take(self, indices: Indices) -> "Block":
        """A copy of these columns."""

    @abstractmethod
    def dense(self) -> Floats:
        """The values as an (n, c) array, which must not be written to."""

    @abstractmethod
    def first_nonfinite(self) -> tuple[int, int, float] | None:
        """The row, column and value of a NaN or an infinity, if there is one."""


class DenseBlock(Block):
    def __init__(self, values: Array, start: int = 0, stop: int | None = None) -> None:
        """A view of the columns start:stop."""
        self.values = values[:, start:stop]
        # Compiled loops run fast over a slab of a row-major array only if they are given the whole array.
        self._whole_rows = values if values.flags.c_contiguous and not values.flags.f_contiguous else None
        self._start = start

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def correlate(self, vectors: Floats) -> Floats:
        if self.values.dtype == np.float64:
            # `@` keeps the GIL while its result has at most 500 entries; `dot` copies a strided block.
            return np.dot(vectors, self.values) if self.values.flags.f_contiguous else vectors @ self.values
        out = np.empty((len(vectors), self.shape[1]))
        if len(vectors) == 1 and self.values.flags.f_contiguous:
            from bpiree_dist.data.matrices.dense_kernels import correlate_columns

            correlate_columns(read_only(self.values.T), read_only(np.ascontiguousarray(vectors[0])), out[0])
            return out
        for part, values in self._widened():
            out[:, part] = np.dot(vectors, values)
        return out

    def combine(self, coefficients: Floats) -> Floats:
        if self.values.dtype == np.float64:
            return coefficients @ self.values.T
        out = np.zeros((len(coefficients), self.shape[0]))
        for part, values in self._widened():
            out += coefficients[:, part] @ values.T
        return out

    def survey(self, weights: Floats, vector: Floats) -> tuple[Floats, Floats, Floats]:
        from bpiree_dist.data.matrices.dense_kernels import sum_columns, sum_rows

        # Measuring from a value of the column itself keeps the spread accurate when the mean is large.
        origin = self.values[weights.argmax()].astype(np.float64)
        sums, vectors = np.zeros((3, self.shape[1])), (read_only(weights), read_only(vector))
        if self._whole_rows is not None:
            sum_rows(read_only(self._whole_rows), self._start, *vectors, origin, sums)
        else:
            sum_columns(read_only(np.ascontiguousarray(self.values.T)), *vectors, origin, sums)
        with np.errstate(invalid="ignore", over="ignore"):
            shift = sums[0] / weights.sum()
            return origin + shift, np.maximum(sums[1] - sums[0] * shift, 0.0), sums[2]

    def gram(self, weights: Floats, centre: Floats) -> Floats:
        values = (self.values - centre) * np.sqrt(weights)[:, None]
        return values.T @ values

    def packed(self) -> tuple[Floats, Array, Array]:
        data = np.asarray(self.values.T, dtype=np.float64, order="C").ravel()
        return read_only(data), _NO_ROWS, np.arange(0, len(data) + 1, self.shape[0])

    def take(self, indices: Indices) -> "DenseBlock":
        return DenseBlock(np.asfortranarray(self.values.T[indices].T))

    def dense(self) -> Floats:
        return np.asarray(self.values, dtype=np.float64)

    def first_nonfinite(self) -> tuple[int, int, float] | None:
        bad = ~np.isfinite(self.values.T)
        if not bad.any():
            return None
        column, row = divmod(int(bad.argmax()), self.shape[0])
        return row, column, float(self.values[row, column])

    def _widened(self) -> Iterator[tuple[slice, Floats]]:
        width = max(1, _WIDENED_ENTRIES // self.shape[0])
        for start in range(0, self.shape[1], width):
            part = slice(start, start + width)
            yield part, np.asarray(self.values[:, part], dtype=np.float64)


class SparseBlock(Block):
    def __init__(self, values: sp.csc_array) -> None:
        """`values` has sorted row indices and no repeated entry."""
        self.values = values

    @property
    def nbytes(self) -> int:
        return self.values.data.nbytes + self.values.indices.nbytes

    def correlate(self, vectors: Floats) -> Floats:
        from bpiree_dist.data.matrices.sparse_kernels import correlate_sparse

        if len(vectors) > 3:
            return np.ascontiguousarray((self.values.T @ vectors.T).T)
        out = np.empty((len(vectors), self.shape[1]))
        for vector, products in zip(np.ascontiguousarray(vectors), out, strict=True):
            correlate_sparse(*self._arrays(), read_only(vector), products)
        return out

    def combine(self, coefficients: Floats) -> Floats:
        return np.ascontiguousarray((self.values @ coefficients.T).T)

    def survey(self, weights: Floats, vector: Floats) -> tuple[Floats, Floats, Floats]:
        from bpiree_dist.data.matrices.sparse_kernels import survey_sparse

        out = np.empty((3, self.shape[1]))
        survey_sparse(*self._arrays(), read_only(weights), weights.sum(), read_only(vector), out)
        return out[0], out[1], out[2]

    def _arrays(self) -> tuple[Array, Array, Array]:
        return read_only(self.values.data), read_only(self.values.indices), read_only(self.values.indptr)

    def gram(self, weights: Floats, centre: Floats) -> Floats:
        values = self.values.multiply(np.sqrt(weights)[:, None]).tocsc()
        return (values.T @ values).toarray() - weights.sum() * np.outer(centre, centre)

    def packed(self) -> tuple[Floats, Array, Array]:
        # The spare row tells a block without any entries from a dense one.
        rows = np.append(self.values.indices, 0).astype(np.int32)
        return read_only(np.asarray(self.values.data, dtype=np.float64)), rows, self.values.indptr

    def take(self, indices: Indices) -> "SparseBlock":
        return SparseBlock(self.values[:, indices])

    def dense(self) -> Floats:
        return np.asarray(self.values.toarray(order="F"), dtype=np.float64)

    def first_nonfinite(self) -> tuple[int, int, float] | None:
        bad = np.flatnonzero(~np.isfinite(self.values.data))
        if not len(bad):
            return None
        column = int(np.searchsorted(self.values.indptr, bad[0], side="right")) - 1
        return int(self.values.indices[bad[0]]), column, float(self.values.data[bad[0]])


def join_blocks(blocks: Sequence[Block]) -> Block:
    """A copy of blocks of one kind, side by side."""
    if isinstance(blocks[0], SparseBlock):
        return SparseBlock(sp.csc_array(sp.hstack([block.values for block in blocks], format="csc")))
    return DenseBlock(np.concatenate([block.values.T for block in blocks]).T)
