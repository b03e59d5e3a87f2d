"""Columns that are held whole."""

from collections.abc import Iterator

import numpy as np

from bpiree_dist.data.matrices.pieces import cut, read_only
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.block import Block, Parallel

_WIDENED_ENTRIES = 1 << 18  # compact values become float64 in slices that stay in the processor's cache
_NO_ROWS = np.empty(0, np.int32)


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

            correlate_columns(read_only(self.values.T), read_only(vectors[0]), out[0])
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
        out = np.zeros((highest, len(vectors), self.shape[1]))
        for rows in cut(self.shape[0], 1024):
            for part in cut(self.shape[1], _WIDENED_ENTRIES // 4 // (rows.stop - rows.start)):
                offsets = self.values[rows, part] - centre[part]
                squares = offsets * offsets
                out[0, :, part] += np.dot(vectors[:, rows], offsets)
                out[1, :, part] += np.dot(vectors[:, rows], squares)
                if highest == 3:
                    out[2, :, part] += np.dot(vectors[:, rows], squares * np.abs(offsets))
        return out

    def correlate_at(self, indices: Indices, centre: Floats, vectors: Floats, parallel: Parallel) -> Floats:
        if len(indices) * self.shape[0] <= _WIDENED_ENTRIES:
            return np.dot(vectors, self._centred(indices, centre).T)
        out = np.zeros((len(vectors), len(indices)))

        def fill(part: slice) -> None:
            for rows in cut(self.shape[0], 1024):
                out[:, part] += vectors[:, rows] @ self._centred(indices[part], centre[part], rows).T

        parallel(fill, cut(len(indices), 128))
        return out

    def combine_at(
        self, indices: Indices, centre: Floats, coefficients: Floats, parallel: Parallel
    ) -> Floats:
        if len(indices) * self.shape[0] <= _WIDENED_ENTRIES:
            return np.dot(coefficients, self._centred(indices, centre))
        out = np.zeros((len(coefficients), self.shape[0]))

        def fill(rows: slice) -> None:
            for part in cut(len(indices), 128):
                out[:, rows] += coefficients[:, part] @ self._centred(indices[part], centre[part], rows)

        parallel(fill, cut(self.shape[0], 1024))
        return out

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
        roots = np.sqrt(weights)

        def fill(tile: tuple[slice, slice]) -> None:
            new, old = tile
            total = np.zeros(out[new, old].shape)
            for rows in cut(self.shape[0], 512):
                left = self._centred(indices[new], centre[new], rows) * roots[rows]
                right = left if new == old else self._centred(indices[old], centre[old], rows) * roots[rows]
                total += np.dot(left, right.T)
            out[new, old], out[old, new] = total, total.T

        if len(indices) * self.shape[0] <= _WIDENED_ENTRIES:
            lines = self._centred(indices, centre)
            lines *= roots
            new = lines[start:]
            out[start:, start:] = np.dot(new, new.T)
            if start:
                out[start:, :start] = edge = np.dot(new, lines[:start].T)
                out[:start, start:] = edge.T
            return
        olds, news = cut(start, 256), cut(len(indices), 256, start)
        parallel(fill, [(new, old) for i, new in enumerate(news) for old in olds + news[: i + 1]])

    def _centred(self, indices: Indices, centre: Floats, rows: slice = slice(None)) -> Floats:
        return self.values.T[indices, rows] - centre[:, None]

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
