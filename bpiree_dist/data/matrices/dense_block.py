"""Columns that are held whole."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from bpiree_dist.data.matrices.pieces import FEW, cut, read_only, small_power_sums
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.block import Block, Parallel, in_turn

_SMALL_ENTRIES = 1 << 15  # a copy of so few costs little, and nothing need be compiled for it
_WIDENED_ENTRIES = 1 << 18  # compact values become float64 in slices that stay in the processor's cache
_TURNED_ROWS, _MOST_TURNED = 2048, 32 << 20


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
        if self._turned:
            return self._turned.correlate(vectors)
        values, m = self.values, len(vectors)
        is_large = values.flags.f_contiguous and values.size > 8 * _SMALL_ENTRIES
        if values.dtype == np.float64 and not (is_large and 1 < m <= FEW):
            # `@` keeps the GIL while its result has at most 500 entries; `dot` copies a strided block.
            return np.dot(vectors, values) if values.flags.f_contiguous else vectors @ values
        if values.flags.f_contiguous:
            return self.correlate_at(np.arange(self.shape[1]), np.zeros(self.shape[1]), vectors, in_turn)
        out = np.empty((m, self.shape[1]))
        for part, widened in self._widened():
            out[:, part] = np.dot(vectors, widened)
        return out

    def correlate_bytes(self, vectors: Array) -> Floats:
        from bpiree_dist.data.matrices import byte_products, dense_products

        if self._turned:
            return self._turned.correlate_bytes(vectors)
        if not (self.values.flags.f_contiguous and dense_products.suits_digits(self.values.T, self.shape[1])):
            return super().correlate_bytes(vectors)
        return byte_products.correlate(
            *self._chosen(np.arange(self.shape[1]), np.zeros(self.shape[1])), vectors
        )

    def combine(self, coefficients: Floats) -> Floats:
        if self.values.dtype == np.float64:
            return coefficients @ self.values.T
        out = np.zeros((len(coefficients), self.shape[0]))
        for part, values in self._widened():
            out += coefficients[:, part] @ values.T
        return out

    def survey(self, weights: Floats, vector: Floats) -> tuple[Floats, Floats, Floats]:
        return self._survey(None, weights, vector)

    def moments_at(self, indices: Indices, weights: Floats | None) -> tuple[Floats, Floats]:
        weights = np.ones(self.shape[0]) if weights is None else weights
        return self._survey(indices, weights, weights)[:2]

    def _survey(
        self, indices: Indices | None, weights: Floats, vector: Floats
    ) -> tuple[Floats, Floats, Floats]:
        from bpiree_dist.data.matrices.dense_kernels import sum_columns, sum_rows

        chosen = np.arange(self.shape[1]) if indices is None else indices
        # Measuring from a value of the column itself keeps the spread accurate when the mean is large.
        origin = self.values[weights.argmax()][chosen].astype(np.float64)
        sums, vectors = np.zeros((3, len(chosen))), (read_only(weights), read_only(vector))
        if self._whole_rows is not None and indices is None:
            sum_rows(read_only(self._whole_rows), self._start, *vectors, origin, sums)
        else:
            sum_columns(read_only(self.values.T), read_only(chosen), *vectors, origin, sums)
        with np.errstate(invalid="ignore", over="ignore"):
            shift = sums[0] / weights.sum()
            return origin + shift, np.maximum(sums[1] - sums[0] * shift, 0.0), sums[2]

    def power_sums(self, vectors: Floats, centre: Floats, highest: int = 3) -> Floats:
        values = (self._turned or self).values
        if values.size <= _SMALL_ENTRIES:
            return small_power_sums(values, centre, vectors, highest)
        from bpiree_dist.data.matrices.dense_products import power_sums

        return power_sums(values.T, read_only(centre), read_only(vectors), highest)

    def correlate_at(self, indices: Indices, centre: Floats, vectors: Floats, parallel: Parallel) -> Floats:
        if len(indices) * self.shape[0] <= _SMALL_ENTRIES:
            return np.dot(vectors, self._centred(indices, centre).T)
        from bpiree_dist.data.matrices.dense_products import correlate

        return correlate(*self._chosen(indices, centre), read_only(vectors), parallel)

    def combine_at(
        self, indices: Indices, centre: Floats, coefficients: Floats, parallel: Parallel
    ) -> Floats:
        if len(indices) * self.shape[0] <= _SMALL_ENTRIES:
            return np.dot(coefficients, self._centred(indices, centre))
        from bpiree_dist.data.matrices.dense_products import combine

        return combine(*self._chosen(indices, centre), coefficients, parallel)

    def cross(
        self,
        indices: Indices,
        centre: Floats,
        weights: Floats,
        out: Floats,
        start: int,
        exact: bool,
        parallel: Parallel,
    ) -> None:
        if start == len(indices):
            return
        # Whether the weights of bytes are rounded must not depend on how far the matrix has grown.
        n, is_bytes = self.shape[0], self.values.itemsize == 1
        exact = exact or (is_bytes and n < 1024)
        if len(indices) * n > _SMALL_ENTRIES or (is_bytes and not exact):
            from bpiree_dist.data.matrices.dense_gram import grow_gram

            grow_gram(*self._chosen(indices, centre), weights, out, start, exact, parallel)
            return
        lines = self._centred(indices, centre)
        lines *= np.sqrt(weights)
        new = lines[start:]
        out[start:, start:] = np.dot(new, new.T)
        if start:
            out[start:, :start] = edge = np.dot(new, lines[:start].T)
            out[:start, start:] = edge.T

    def _centred(self, indices: Indices, centre: Floats) -> Floats:
        return self.values.T[indices] - centre[:, None]

    def _chosen(self, indices: Indices, centre: Floats) -> tuple[Array, Indices, Floats]:
        return read_only(self.values.T), read_only(indices), read_only(centre)

    def take(self, indices: Indices, parallel: Parallel = in_turn) -> "DenseBlock":
        if self._whole_rows is None or len(indices) * self.shape[0] <= 8 * _SMALL_ENTRIES:
            return DenseBlock(np.asfortranarray(self.values.T[indices].T))
        from bpiree_dist.data.matrices.dense_kernels import turn_rows

        lines = np.empty((len(indices), self.shape[0]), self.values.dtype)
        given = read_only(self._whole_rows), self._start + indices, lines
        parallel(lambda rows: turn_rows(*given, rows.start, rows.stop), cut(self.shape[0], _TURNED_ROWS))
        return DenseBlock(lines.T)

    @cached_property
    def _turned(self) -> "DenseBlock | None":
        """A column-major copy of row-major bytes, on which integer products are many times faster."""
        pays = self._whole_rows is not None and self.values.itemsize == 1 and min(self.shape) > 1
        return self.take(np.arange(self.shape[1])) if pays and self.nbytes <= _MOST_TURNED else None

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
