"""Columns so few that a centred copy costs less than the calls that would spare it."""

import numpy as np

from bpiree_dist.methods.working_set.columns import Columns
from bpiree_dist.model.arrays import Floats, Indices

_ENTRIES = 1 << 17


def copied_if_small(columns: Columns, n: int) -> Columns:
    is_small = columns.size * n <= _ENTRIES and not isinstance(columns, _Copied)
    return _Copied(columns, columns.dense(np.arange(columns.size))) if is_small else columns


class _Copied(Columns):
    def __init__(self, columns: Columns, lines: Floats) -> None:
        vars(self).update(vars(columns))
        self._lines = np.ascontiguousarray(lines)

    def subset(self, groups: Indices) -> Columns:
        return _Copied(super().subset(groups), self._lines[self.members(groups)[0]])

    def correlate(self, vectors: Floats, positions: Indices | slice = slice(None)) -> Floats:
        return vectors @ self._lines[positions].T

    def combine(self, x: Floats) -> Floats:
        if x.size < 256:
            return x @ self._lines
        return x[:, (used := np.flatnonzero(x.any(axis=0)))] @ self._lines[used]

    def cross(self, positions: Indices, weights: Floats, out: Floats, start: int, exact: bool) -> None:
        lines = self._lines[positions] * np.sqrt(weights)
        out[start:] = lines[start:] @ lines.T
        out[:start, start:] = out[start:, :start].T

    def dense(self, positions: Indices) -> Floats:
        return self._lines[positions]
