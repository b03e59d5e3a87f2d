"""Columns that are held as their nonzero entries."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.matrices.pieces import cut, read_only
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.block import Block, Parallel, in_turn

_PIECE_ENTRIES = 1 << 18


class SparseBlock(Block):
    def __init__(self, values: sp.csc_array) -> None:
        """`values` has sorted row indices and no repeated entry."""
        self.values = values

    @property
    def nbytes(self) -> int:
        return self.values.data.nbytes + self.values.indices.nbytes

    def correlate(self, vectors: Floats) -> Floats:
        return self.correlate_at(np.arange(self.shape[1]), np.zeros(self.shape[1]), vectors, in_turn)

    def combine(self, coefficients: Floats) -> Floats:
        return np.ascontiguousarray((self.values @ coefficients.T).T)

    def survey(self, weights: Floats, vector: Floats) -> tuple[Floats, Floats, Floats]:
        return self._survey(np.arange(self.shape[1]), weights, vector)

    def moments_at(self, indices: Indices, weights: Floats | None) -> tuple[Floats, Floats]:
        weights = np.ones(self.shape[0]) if weights is None else weights
        return self._survey(indices, weights, weights)[:2]

    def _survey(self, indices: Indices, weights: Floats, vector: Floats) -> tuple[Floats, Floats, Floats]:
        from bpiree_dist.data.matrices.sparse_kernels import survey_sparse

        out = np.empty((3, len(indices)))
        survey_sparse(
            *self._arrays(), read_only(indices), read_only(weights), weights.sum(), read_only(vector), out
        )
        return out[0], out[1], out[2]

    def power_sums(self, vectors: Floats, centre: Floats, highest: int = 3) -> Floats:
        from bpiree_dist.data.matrices.sparse_kernels import sum_powers

        out = np.empty((3, len(vectors), self.shape[1]))
        sum_powers(*self._arrays(), read_only(centre), read_only(vectors), out)
        return out[:highest]

    def correlate_at(self, indices: Indices, centre: Floats, vectors: Floats, parallel: Parallel) -> Floats:
        from bpiree_dist.data.matrices.sparse_kernels import correlate_centred, correlate_many

        out = np.empty((len(vectors), len(indices)))
        n, counts = self.shape[0], self._counts(indices) if len(vectors) > 3 else indices[:0]
        if counts.sum() < 4 * n or centre[2 * counts > n].any():
            self._for_vectors(correlate_centred, indices, centre, vectors, out, parallel)
            return out

        def fill(group: slice) -> None:
            correlate_many(*self._arrays(), read_only(indices), read_only(vectors[group].T), out[group])
            if centre.any():
                out[group] -= np.outer(vectors[group].sum(axis=1), centre)

        groups = cut(len(vectors), min(max(2 * _PIECE_ENTRIES // n, 8), 64))
        (parallel if counts.sum() * len(vectors) > 8 * _PIECE_ENTRIES else in_turn)(fill, groups)
        return out

    def combine_at(
        self, indices: Indices, centre: Floats, coefficients: Floats, parallel: Parallel
    ) -> Floats:
        from bpiree_dist.data.matrices.sparse_kernels import combine_centred

        out = np.zeros((len(coefficients), self.shape[0]))
        self._for_vectors(combine_centred, indices, centre, coefficients, out, parallel)
        return out

    def _for_vectors(
        self,
        loop: Callable[..., None],
        indices: Indices,
        centre: Floats,
        vectors: Floats,
        out: Floats,
        parallel: Parallel,
    ) -> None:
        columns, vectors = (*self._arrays(), read_only(indices), read_only(centre)), read_only(vectors)
        if len(vectors) > 1:
            each = self.shape[0] + int(self._counts(indices).sum())
            if len(parts := cut(len(vectors), _PIECE_ENTRIES // each)) > 1:
                parallel(lambda part: loop(*columns, vectors[part], out[part]), parts)
                return
        loop(*columns, vectors, out)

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
        from bpiree_dist.data.matrices.sparse_kernels import cross_sparse

        if start == len(indices):
            return
        columns, counts = (*self._arrays(), read_only(indices), read_only(centre)), self._counts(indices)
        weights, total = read_only(weights), weights.sum()

        def fill(new: slice) -> None:
            tile = np.zeros((new.stop, new.stop - new.start))
            cross_sparse(*columns, weights, total, tile)
            out[: new.stop, new], out[new, : new.stop] = tile, tile.T

        panels = cut(len(indices), _PIECE_ENTRIES // max(len(indices), counts[start:].max()), start)
        if len(panels) == 1:
            fill(panels[0])
        else:
            parallel(fill, panels)
        # Centring afterwards loses the digits of a column that lies close to a large centre.
        for j in np.flatnonzero((2 * counts > len(weights)) & (centre != 0)):
            line = self.combine_at(indices[j : j + 1], centre[j : j + 1], np.ones((1, 1)), parallel)
            if 100 * np.dot(line[0] * weights, line[0]) < total * centre[j] ** 2:
                rest = slice(start if j < start else 0, None)
                out[j, rest] = out[rest, j] = self.correlate_at(
                    indices[rest], centre[rest], line * weights, parallel
                )[0]

    def _counts(self, indices: Indices) -> Indices:
        return self.values.indptr[indices + 1] - self.values.indptr[indices]

    def _arrays(self) -> tuple[Array, Array, Array]:
        return read_only(self.values.data), read_only(self.values.indices), read_only(self.values.indptr)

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
