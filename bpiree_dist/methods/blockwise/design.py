"""A, as a run sees it: its blocks, their parts and norms, and each column's centre and scale."""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.errors import InputError
from bpiree_dist.methods.base import Run, Snapshot
from bpiree_dist.methods.blockwise import survey
from bpiree_dist.methods.blockwise.budget import Budget
from bpiree_dist.methods.blockwise.columns import Columns
from bpiree_dist.methods.blockwise.tables import Table
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.problem import Problem
from bpiree_dist.runtime.base import Runtime


class Design:
    """A block is what the method steps. Its parts are what workers step at once, from the same residual.

    Until `measure` or `restore`, a design knows only which columns make each part.
    """

    centre: Floats
    scale: Floats
    column_norms: Floats
    """Squared, after centring and scaling."""
    norms: list[float]
    """Each block's ‖A_j‖₂²."""

    def __init__(
        self, problem: Problem, runtime: Runtime, blocks: list[list[Indices]], budget: Budget, meter: Run
    ) -> None:
        self._problem, self._runtime, self._budget, self._meter = problem, runtime, budget, meter
        self.held = [part for block in blocks for part in block]
        """Each part's columns of A."""
        self.blocks = [range(*ends) for ends in pairwise(accumulate(map(len, blocks), initial=0))]
        """The numbers of each block's parts."""
        self.parts = [self._plan(held) for held in self.held]
        self.total_weight = float(problem.weights().sum())
        self._homes = [
            (place + (number + 0.5) / len(blocks)) / len(block)
            for number, block in enumerate(blocks)
            for place in range(len(block))
        ]

    def on_workers(
        self, function: Callable[..., tuple[Any, int]], shared: Any, jobs: Sequence[Any], parts: Sequence[int]
    ) -> Iterator[Any]:
        """Do each job on its part's worker. Each returns its reply and the bytes that it read.

        A reply may be as large as the residual, so jobs go out in waves whose replies fit the budget.
        """
        for start in range(0, len(jobs), self._budget.wave):
            wave = slice(start, start + self._budget.wave)
            homes = [self._homes[part] for part in parts[wave]]
            for reply, bytes_read in self._runtime.map(function, shared, jobs[wave], homes):
                self._meter.bytes_read += bytes_read
                yield reply

    def on_all_parts(
        self, function: Callable[..., tuple[Any, int]], shared: Any, jobs: Sequence[Any]
    ) -> Iterator[Any]:
        return self.on_workers(function, shared, jobs, range(len(self.parts)))

    def reading_ahead(self, block: int, following: int) -> tuple[list[int], list[int]]:
        """The chunks to ask for while `block` is stepped, and the parts of `following` that begin there."""
        if self._problem.matrix.location is None:
            return [], []
        in_use = {piece.chunk for part in self.blocks[block] for piece in self.parts[part].pieces}
        parts = [part for part in self.blocks[following] if self.parts[part].pieces[0].chunk not in in_use]
        return [self.parts[part].pieces[0].chunk for part in parts], parts

    def measure(self) -> None:
        mean, spread = np.empty((2, self._problem.matrix.shape[1]))
        moments = self.on_all_parts(survey.measure_moments, None, self.parts)
        for held, reply in zip(self.held, moments, strict=True):
            mean[held], spread[held] = reply
        self._frame(*self._problem.standardisation(mean, spread, self.total_weight))
        jobs = []
        for block in self.blocks:
            held = np.sort(np.concatenate([self.held[part] for part in block]))
            jobs.append((self._framed(self._plan(held), held), float(self.column_norms[held].sum())))
        if len(jobs) == 1 and survey.is_large(
            self._problem, *jobs[0]
        ):  # then all workers share that one norm
            norms = [survey.estimate_norm(self._problem, self._apply_gram, jobs[0][1])]
        else:
            norms = list(
                self.on_workers(survey.measure_norm, None, jobs, [block[0] for block in self.blocks])
            )
        if any(0 < norm < survey.LEAST_NORM for norm in norms):
            raise InputError("A holds values too small to square in float64; rescale it")
        self.norms = [norm or 1.0 for norm in norms]  # columns that all stay out of the fit may take any step

    def to_tables(self, x: sp.csc_array) -> list[Table]:
        """Each part's rows of a (q, t) matrix in the units of A."""
        tasks = x.shape[1]
        rows = sp.csr_array(sp.csr_array(x).multiply((self.scale * (self.column_norms > 0))[:, None]))
        rows.eliminate_zeros()
        rows.sort_indices()
        parts = (rows[held].tocoo() for held in self.held)
        return [Table(part.data, part.row.astype(np.int64) * tasks + part.col, tasks) for part in parts]

    def from_tables(self, tables: Sequence[Table]) -> sp.csc_array:
        """The (q, t) matrix in the units of A."""
        tasks = tables[0].width
        entries = [table.entries() for table in tables]
        rows = np.concatenate([held[at // tasks] for held, (at, _) in zip(self.held, entries, strict=True)])
        positions, values = (np.concatenate(part) for part in zip(*entries, strict=True))
        return sp.csc_array((values / self.scale[rows], (rows, positions % tasks)), (len(self.scale), tasks))

    def snapshot(self) -> Snapshot:
        return {
            "frame": np.stack([self.centre, self.scale, self.column_norms]),
            "norms": np.array(self.norms),
        }

    def restore(self, snapshot: Snapshot) -> None:
        self._frame(*snapshot["frame"])
        self.norms = snapshot["norms"].tolist()

    def _apply_gram(self, vector: Floats) -> Floats:
        return sum(self.on_all_parts(survey.apply_gram, vector, self.parts), np.zeros_like(vector))

    def _plan(self, held: Indices) -> Columns:
        return Columns.plan(
            held, self._problem.matrix.edges, self._budget.widest, self._problem.penalty_factor
        )

    def _frame(self, centre: Floats, scale: Floats, column_norms: Floats) -> None:
        self.centre, self.scale, self.column_norms = centre, scale, column_norms
        self.parts = [self._framed(part, held) for part, held in zip(self.parts, self.held, strict=True)]

    def _framed(self, columns: Columns, held: Indices) -> Columns:
        return columns.framed(self.centre[held], (self.column_norms[held] > 0) / self.scale[held])
