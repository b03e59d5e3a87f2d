"""Columns of genotypes at two bits a call, packed as in PLINK's .bed. Missing calls are filled on the fly."""

from typing import Any

import numpy as np

from bpiree_dist.core.designs.genotypes import PackedGenotypes, count_codes, pack_calls
from bpiree_dist.data.matrices.pieces import cut, read_only
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.block import Block

GENOTYPE = "genotype"
"""The `dtype` that asks for this packing."""
_COPIES = np.array([2.0, np.nan, 1.0, 0.0])  # by code
_UNPACKED_ENTRIES = 1 << 15  # as float64 on their way to another type, which stay in the cache


def is_genotype(dtype: Any) -> bool:
    return isinstance(dtype, str) and dtype == GENOTYPE


def packed_bytes(n: int) -> int:
    return -(-n // 4)


def pack(values: Array) -> Array:
    """From (n, c) copies, with anything else for a missing call, to (c, bytes)."""
    return pack_calls(values.T)


def count_calls(lines: Array, n: int) -> Indices:
    """(c, 4): how many calls of each column have each code."""
    return count_codes(read_only(lines), n)


def called_moments(counts: Indices) -> tuple[Floats, Floats]:
    """The means and spreads of the calls, which filling the gaps with the mean leaves as they are."""
    called, copies = counts[:, [0, 2, 3]], _COPIES[[0, 2, 3]]
    mean = called @ copies / np.maximum(called.sum(axis=1), 1)
    return mean, (called * (copies - mean[:, None]) ** 2).sum(axis=1)


class GenotypeBlock(Block):
    def __init__(self, lines: Array, n: int, gaps: Indices, fills: Floats) -> None:
        """For each column: its bytes, how many of its calls are missing, and what those stand for."""
        self.lines, self.gaps, self.fills, self._n = read_only(lines), gaps, fills, n

    @property
    def shape(self) -> tuple[int, int]:
        return self._n, len(self.lines)

    @property
    def nbytes(self) -> int:
        return self.lines.nbytes

    @property
    def values(self) -> Array:
        """An unpacked copy."""
        return self.unpacked(np.float64 if self.gaps.any() else np.int8)

    def with_gaps(self) -> GenotypeBlock:
        return GenotypeBlock(self.lines, self._n, self.gaps, np.full(len(self.gaps), np.nan))

    def _make_design(self) -> PackedGenotypes:
        return PackedGenotypes(self.lines, self._n, self.gaps, self.fills)

    def take(self, indices: Indices) -> GenotypeBlock:
        return GenotypeBlock(self.lines[indices], self._n, self.gaps[indices], self.fills[indices])

    def dense(self) -> Floats:
        return self.unpacked(np.float64)

    def first_nonfinite(self) -> tuple[int, int, float] | None:
        columns = np.flatnonzero((self.gaps > 0) & np.isnan(self.fills))[:1]
        if not len(columns):
            return None
        return int(np.isnan(self.take(columns).dense()).argmax()), int(columns[0]), np.nan

    def unpacked(self, dtype: Any) -> Array:
        if np.dtype(dtype) == np.float64:
            return self.design.py_expand().T
        out = np.empty(self.shape, dtype, order="F")
        for part in cut(self.shape[1], _UNPACKED_ENTRIES // max(self._n, 1)):
            out[:, part] = self.design.py_expand(np.arange(part.start, part.stop)).T
        return out
