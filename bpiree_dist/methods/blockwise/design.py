"""A, as a run sees it: its blocks, their norms, and each column's centre and scale."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.arrays import Floats, Indices
from bpiree_dist.methods.base import Snapshot
from bpiree_dist.methods.blockwise.columns import ColumnBlock
from bpiree_dist.methods.blockwise.survey import measure_moments, measure_norm
from bpiree_dist.methods.blockwise.tables import Table
from bpiree_dist.model.problem import Problem
from bpiree_dist.runtime.base import Runtime


class Design:
    """Until `measure` or `restore`, it knows only which columns make each block."""

    centre: Floats
    scale: Floats
    column_norms: Floats
    """Squared, after centring and scaling."""
    norms: Floats
    """The squared norm that sets each block's step."""

    def __init__(self, problem: Problem, runtime: Runtime, columns: list[Indices], widest: int) -> None:
        self.columns = columns
        self.homes = [(number + 0.5) / len(columns) for number in range(len(columns))]
        self._problem, self._runtime, self._widest = problem, runtime, widest
        self.blocks = [self._plan(held) for held in columns]
        weights = problem.row_weights
        self.total_weight = float(problem.matrix.shape[0] if weights is None else weights.sum())

    def each_block(self, function: Callable[..., Any], shared: Any, jobs: Sequence[Any]) -> list[Any]:
        """Run one job a block, each on that block's worker."""
        return self._runtime.map(function, shared, jobs, self.homes)

    def measure(self, together: bool) -> int:
        """Returns the bytes read. Blocks that are stepped `together` all take the norm of the whole of A."""
        q = self._problem.matrix.shape[1]
        mean, spread = np.empty((2, q))
        moments = self.each_block(measure_moments, None, self.blocks)
        for held, reply in zip(self.columns, moments, strict=True):
            mean[held], spread[held] = reply[:2]
        self._frame(*self._problem.column_frame(mean, spread, self.total_weight))
        if together:
            whole = self._framed(self._plan(np.arange(q)), np.arange(q))
            norms = self._runtime.map(measure_norm, None, [(whole, float(self.column_norms.sum()))])
        else:
            sums = [float(self.column_norms[held].sum()) for held in self.columns]
            norms = self.each_block(measure_norm, None, list(zip(self.blocks, sums, strict=True)))
        # A block of columns that all stay out of the fit may take any step.
        self.norms = np.resize([norm or 1.0 for norm, _ in norms], len(self.blocks))
        return sum(reply[-1] for reply in moments + norms)

    def to_tables(self, x: sp.csc_array) -> list[Table]:
        """Each block's rows of a (q, t) matrix in the units of A."""
        rows = sp.csr_array(sp.csr_array(x).multiply((self.scale * (self.column_norms > 0))[:, None]))
        rows.eliminate_zeros()
        rows.sort_indices()
        parts = (rows[held].tocoo() for held in self.columns)
        return [
            Table(part.data, part.row.astype(np.int64) * x.shape[1] + part.col, x.shape[1]) for part in parts
        ]

    def from_tables(self, tables: Sequence[Table]) -> sp.csc_array:
        """The (q, t) matrix in the units of A."""
        tasks = tables[0].width
        entries = [table.entries() for table in tables]
        rows = np.concatenate(
            [held[at // tasks] for held, (at, _) in zip(self.columns, entries, strict=True)]
        )
        positions, values = (np.concatenate(part) for part in zip(*entries, strict=True))
        return sp.csc_array(
            (values / self.scale[rows], (rows, positions % tasks)), shape=(len(self.scale), tasks)
        )

    def snapshot(self) -> Snapshot:
        return {
            "centre": self.centre,
            "scale": self.scale,
            "column_norms": self.column_norms,
            "norms": self.norms,
        }

    def restore(self, snapshot: Snapshot) -> None:
        self._frame(snapshot["centre"], snapshot["scale"], snapshot["column_norms"])
        self.norms = snapshot["norms"]

    def _plan(self, held: Indices) -> ColumnBlock:
        return ColumnBlock.plan(held, self._problem.matrix.edges, self._widest, self._problem.penalty_factor)

    def _frame(self, centre: Floats, scale: Floats, column_norms: Floats) -> None:
        self.centre, self.scale, self.column_norms = centre, scale, column_norms
        self.blocks = [
            self._framed(block, held) for block, held in zip(self.blocks, self.columns, strict=True)
        ]

    def _framed(self, block: ColumnBlock, held: Indices) -> ColumnBlock:
        return block.framed(self.centre[held], (self.column_norms[held] > 0) / self.scale[held])
