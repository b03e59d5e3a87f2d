"""Columns gathered for a refinement: held if they fit the budget, and otherwise read again at each use."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from bpiree_dist.data.matrices.blocks import Block
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.matrix import Matrix
from bpiree_dist.model.problem import Problem


def job_memory(slot_memory: int, all_jobs_memory: int, jobs: int) -> int:
    """What each of so many refinements may use. Fewer jobs than threads take the idle threads' share too."""
    return max(slot_memory, all_jobs_memory // jobs)


def pool_memory(memory: int) -> int:
    """The part of a job's memory for float64 columns. The rest is for their raw form and a Gram matrix."""
    return memory // 2


def refuse_nonfinite(block: Block, columns: Indices) -> None:
    if bad := block.first_nonfinite():
        raise InputError(f"A holds {bad[2]} at row {bad[0]}, column {columns[bad[1]]} (counting from 0)")


class Gatherer:
    """Gathers columns, and counts what that reads."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.bytes_read = matrix, 0

    def gather(self, columns: Indices) -> Block:
        block = self.matrix.columns(columns)
        self.bytes_read += block.nbytes if block.bytes_read is None else block.bytes_read
        return block


class Pool:
    """Ascending columns, centred and scaled under one fold's weights."""

    def __init__(self, problem: Problem, gatherer: Gatherer, columns: Indices, fold: int, room: int) -> None:
        self._problem, self._gatherer, self._fold, self._room = problem, gatherer, fold, room
        self.columns, self.factor = columns, problem.factors(columns)
        used = np.cumsum(problem.matrix.column_memory(columns))
        self.is_held = len(columns) <= 1 or used[-1] <= room
        self.holdable = max(1, room // int(problem.matrix.column_memory(columns).max(initial=1)))
        cuts = [0] if self.is_held else np.searchsorted(used, np.arange(0, used[-1], max(room // 2, 1)))
        edges = np.unique(np.append(cuts, len(columns))).tolist()
        self._parts = [slice(*pair) for pair in pairwise(edges)]
        self._held = gatherer.gather(columns) if self.is_held and len(columns) else None
        self.weights = problem.weights(fold)
        mean, spread = np.zeros((2, len(columns)))
        for part, block in self.blocks():
            mean[part], spread[part] = block.moments(self.weights)
        self.centre, scale, self.norm = problem.column_frame(mean, spread, self.weights.sum())
        self.unit = 1.0 / scale

    def blocks(self) -> Iterator[tuple[slice, Block]]:
        for part in self._parts:
            yield part, self._held or self._gatherer.gather(self.columns[part])

    def subset(self, positions: Indices) -> "Pool":
        """Some of the columns, without reading A again if this pool is held."""
        if self._held is None or not len(positions):
            return Pool(self._problem, self._gatherer, self.columns[positions], self._fold, self._room)
        pool = object.__new__(Pool)
        vars(pool).update(vars(self), _held=self._held.take(positions), _parts=[slice(0, len(positions))])
        for name in ("columns", "factor", "centre", "norm", "unit"):
            setattr(pool, name, getattr(self, name)[positions])
        return pool

    def correlate(self, vectors: Floats) -> Floats:
        """From (width, n) to (columns, width)."""
        products = np.empty((len(self.columns), len(vectors)))
        for part, block in self.blocks():
            products[part] = block.correlate(vectors).T
        return (products - np.outer(self.centre, vectors.sum(axis=1))) * self.unit[:, None]

    def combine(self, x: Floats) -> Floats:
        """From (columns, width) to (width, n)."""
        raw = x * self.unit[:, None]
        out = np.zeros((x.shape[1], len(self.weights))) - (self.centre @ raw)[:, None]
        for part, block in self.blocks():
            out += block.combine(raw[part].T)
        return out

    def gram(self) -> Floats:
        """Of a pool that is held."""
        assert self._held is not None
        return self._held.gram(self.weights, self.centre) * np.outer(self.unit, self.unit)
